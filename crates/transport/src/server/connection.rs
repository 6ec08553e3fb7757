//! Accepts HTTP connections, and serves each one from its handshake until it closes.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::admission::AdmittedConnection;
use super::deadlines::{Deadlines, Expiry};
use super::request::{Origin, RunToCompletion, respond};
use super::state::Server;
use crate::h2_task::{CoalescedWrites, StreamSet};
use crate::listen::{self, BindError};
use crate::tasks::DRAIN_TIME;
use crate::tls::{ACME_PROTOCOL, ServerTls};

/// The limit on a request's headers. It has room for a bearer token and a chain of relays.
const MAX_HEADER_BYTES: u32 = 16 << 10;

/// The HTTP/2 flow-control window of a connection. It bounds the data that a peer can make the
/// server buffer.
const CONNECTION_WINDOW: u32 = 256 << 10;

/// The most streams that a peer may open and reset before the server has accepted them, against the
/// rapid reset attack (CVE-2023-44487). An honest client that races two relays also resets some.
const MAX_PENDING_RESETS: usize = 100;

/// The time allowed for writing the last response when a connection is being closed. It is extended
/// while requests are still being handled.
const CLOSING_TIME: Duration = Duration::from_secs(2);

impl Server {
    /// Serves HTTPS on `address`, or plain HTTP if `tls` is `None`, until the server's tasks stop.
    /// Returns the bound address, which differs if port 0 was requested.
    pub fn listen(
        self: &Arc<Self>,
        address: SocketAddr,
        tls: Option<ServerTls>,
    ) -> Result<SocketAddr, BindError> {
        let (listener, bound) = listen::tcp(address)?;
        let server = self.clone();
        self.tasks.spawn(async move {
            loop {
                let (stream, peer) = listen::accept(&listener).await;
                server.tasks.spawn_draining(serve(server.clone(), stream, peer, tls.clone()));
            }
        });
        Ok(bound)
    }
}

/// Serves a TCP connection, if it is admitted, until it ends or is evicted.
async fn serve(
    server: Arc<Server>,
    mut stream: TcpStream,
    peer: SocketAddr,
    tls: Option<ServerTls>,
) {
    let Some(admitted) = server.admit_stream(&mut stream, peer).await else { return };
    admitted.unless_evicted(serve_admitted(&admitted, stream, tls)).await;
}

/// Performs the TLS handshake if the listener uses TLS, and then serves HTTP.
async fn serve_admitted(admitted: &AdmittedConnection, stream: TcpStream, tls: Option<ServerTls>) {
    // The HTTP stage is boxed, so that a connection takes its memory only once it gets that far.
    let Some(tls) = tls else { return Box::pin(serve_http(admitted, stream)).await };
    let Some(stream) = admitted.accept_tls(stream, &tls).await else { return };
    let (_, session) = stream.get_ref();
    // An ACME validator needs nothing but the handshake (RFC 8737 §3).
    if session.alpn_protocol() != Some(ACME_PROTOCOL) {
        Box::pin(serve_http(admitted, stream)).await;
    }
}

/// Serves HTTP/1.1 or HTTP/2 until the peer closes, a deadline passes or the server stops.
async fn serve_http<S>(admitted: &AdmittedConnection, stream: S)
where
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    let server = &admitted.server;
    let peer = admitted.peer;
    let limits = admitted.limits();
    let deadlines = Deadlines::new(limits);
    let service = service_fn(|request| {
        admitted.registration.note_request();
        let server = server.clone();
        let active = deadlines.begin_request();
        let origin = Origin { peer, connection: admitted.registration.eviction().clone() };
        let response =
            RunToCompletion::new(async move { respond(&server, request, origin, active).await });
        async { Ok::<_, Infallible>(response.finish().await.map(Full::new)) }
    });
    let (streams, executor) = StreamSet::new();
    let mut builder = auto::Builder::new(executor);
    // Without `writev`, hyper would copy a response's body and drop it, which would release its
    // permit before it is written. hyper's header timeout is off because `deadlines` covers it.
    builder.http1().writev(true).max_buf_size(MAX_HEADER_BYTES as usize).header_read_timeout(None);
    builder
        .http2()
        .max_concurrent_streams(limits.streams)
        .max_header_list_size(MAX_HEADER_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_pending_accept_reset_streams(MAX_PENDING_RESETS);
    let mut connection = pin!(
        builder.serve_connection_with_upgrades(TokioIo::new(CoalescedWrites(stream)), service)
    );
    let until_closed = async {
        tokio::select! {
            _ = &mut connection => return,
            expiry = deadlines.expired() => {
                // A peer that does not read would not see a graceful shutdown either.
                if expiry == Expiry::Stalled {
                    return;
                }
            }
            () = server.tasks.stopping() => {}
        }
        connection.as_mut().graceful_shutdown();
        let closing = async {
            loop {
                let is_closed = timeout(CLOSING_TIME, &mut connection).await.is_ok();
                if is_closed || !deadlines.has_active_requests() {
                    break;
                }
            }
        };
        // A peer that ignores the GOAWAY could otherwise keep sending requests for ever.
        let _ = timeout(limits.read_timeout + DRAIN_TIME, closing).await;
    };
    streams.run_with(until_closed).await;
}
