//! One connection, from its handshake until it has been idle for too long.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::header::{CONTENT_LENGTH, RETRY_AFTER};
use http::{HeaderValue, Method};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_rustls::TlsAcceptor;

use super::{Refusal, Request, Response, Server, response};
use crate::body::{self, BodyError};
use crate::tls::ServerTls;

/// For a request's headers: room for a bearer token and a chain of relays.
const HEADER_BYTES: u32 = 16 << 10;

/// What an HTTP/2 peer may send ahead on one connection, which bounds what it can make us hold.
const CONNECTION_WINDOW: u32 = 256 << 10;

/// Streams that a peer may open and reset before we have looked at them (CVE-2023-44487). A client
/// that races two relays resets some in earnest.
const UNSEEN_RESETS: usize = 100;

/// For the last response to be written once a connection is being closed.
const CLOSING_TIME: Duration = Duration::from_secs(2);

pub(super) async fn serve(
    server: Arc<Server>,
    stream: TcpStream,
    peer: SocketAddr,
    tls: Option<ServerTls>,
) {
    let gate = &server.gate;
    let Some(_places) = gate.admit_connection().zip(gate.admit_source(peer.ip())) else { return };
    let Some(tls) = tls else { return Box::pin(serve_http(&server, stream, peer)).await };
    let handshake =
        Box::pin(timeout(gate.limits.read_timeout, TlsAcceptor::from(tls.0).accept(stream)));
    let stream = tokio::select! {
        handshake = handshake => handshake,
        () = server.tasks.stopping() => return,
    };
    if let Ok(Ok(stream)) = stream {
        Box::pin(serve_http(&server, stream, peer)).await;
    }
}

async fn serve_http<S>(server: &Arc<Server>, stream: S, peer: SocketAddr)
where
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    let limits = server.gate.limits;
    let activity =
        Arc::new(Mutex::new(Activity { requests: 0, until: Instant::now() + limits.read_timeout }));
    let service = service_fn(|request| {
        let (server, busy) = (server.clone(), Busy::start(&activity, limits.idle_timeout));
        async move {
            let response = respond(&server, request, peer).await;
            drop(busy);
            Ok::<_, Infallible>(response.map(Full::new))
        }
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().max_buf_size(HEADER_BYTES as usize).header_read_timeout(None);
    builder
        .http2()
        .max_concurrent_streams(limits.streams)
        .max_header_list_size(HEADER_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_pending_accept_reset_streams(UNSEEN_RESETS);
    let mut connection =
        pin!(builder.serve_connection_with_upgrades(TokioIo::new(stream), service));
    tokio::select! {
        _ = &mut connection => return,
        () = idle(&activity) => {}
        () = server.tasks.stopping() => {}
    }
    connection.as_mut().graceful_shutdown();
    while timeout(CLOSING_TIME, &mut connection).await.is_err() && activity.lock().requests > 0 {}
}

/// Only whole requests count, so a trickle of bytes or of pings keeps no connection open.
struct Activity {
    requests: usize,
    until: Instant,
}

async fn idle(activity: &Mutex<Activity>) {
    loop {
        let now = Instant::now();
        let wake = match *activity.lock() {
            Activity { requests: 0, until } if until <= now => return,
            Activity { until, .. } => until.max(now + CLOSING_TIME / 8),
        };
        sleep_until(wake).await;
    }
}

/// A request in progress.
struct Busy(Arc<Mutex<Activity>>, Duration);

impl Busy {
    fn start(activity: &Arc<Mutex<Activity>>, idle_timeout: Duration) -> Self {
        activity.lock().requests += 1;
        Self(activity.clone(), idle_timeout)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let mut activity = self.0.lock();
        *activity = Activity { requests: activity.requests - 1, until: Instant::now() + self.1 };
    }
}

async fn respond(server: &Server, request: http::Request<Incoming>, peer: SocketAddr) -> Response {
    let is_tunnel = request.method() == Method::CONNECT;
    let handled = async {
        let _place = server.gate.admit_request(peer.ip())?;
        let (head, body) = request.into_parts();
        let limits = server.gate.limits;
        let body = match timeout(limits.read_timeout, body::read(body, limits.body_bytes)).await {
            Ok(Ok(body)) => body,
            Ok(Err(BodyError::TooLarge)) => return Err(Refusal::BodyTooLarge),
            Ok(Err(BodyError::Incomplete)) => return Err(Refusal::BodyIncomplete),
            Err(_) => return Err(Refusal::BodyTooSlow),
        };
        Ok(server.handler.handle(Request::from_parts(head, body), peer).await)
    };
    let mut response = handled.await.unwrap_or_else(|refusal| {
        let mut response = response(refusal.status(), None, Default::default());
        if matches!(refusal, Refusal::OverRate | Refusal::Overloaded) {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from(1));
        }
        server.handler.explain(refusal, &mut response);
        response
    });
    // Some clients insist on it, even for an empty body.
    if !is_tunnel {
        let length = response.body().len().into();
        response.headers_mut().insert(CONTENT_LENGTH, length);
    }
    response
}
