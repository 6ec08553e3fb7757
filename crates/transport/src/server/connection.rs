//! One connection, from its handshake until it has been idle for too long.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::activity::{Activity, End};
use super::request::{Uncancelled, respond};
use super::roster::Seat;
use super::{Limits, Rules, Server};
use crate::tls::{ACME_PROTOCOL, ServerTls};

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
    mut stream: TcpStream,
    peer: SocketAddr,
    tls: Option<ServerTls>,
) {
    let Rules { limits, proxies, .. } = server.in_force().rules.clone();
    let named = in_time(&server, limits.read_timeout, proxies.peer_of(&mut stream, peer)).await;
    let Some(peer) = named.flatten() else { return };
    let allowed = if proxies.forwards_for_others(peer.ip()) {
        usize::MAX
    } else {
        limits.connections_per_source
    };
    let Some(_own) = server.connections.take(Some(peer.ip()), allowed) else {
        return server.metrics.refused(None);
    };
    let (seat, _open) = (server.roster.seat(limits.connections), server.metrics.opened());
    tokio::select! {
        () = converse(&server, stream, peer, tls, &seat, limits) => {}
        () = seat.evicted() => server.metrics.refused(None),
    }
}

async fn converse(
    server: &Arc<Server>,
    stream: TcpStream,
    peer: SocketAddr,
    tls: Option<ServerTls>,
    seat: &Seat<'_>,
    limits: Limits,
) {
    let Some(tls) = tls else {
        return Box::pin(serve_http(server, stream, peer, seat, limits)).await;
    };
    // Boxed, so that a connection holds the memory of only the stage that it is in.
    let handshake = Box::pin(in_time(
        server,
        limits.read_timeout,
        TlsAcceptor::from(tls.config).accept(stream),
    ));
    let serving = match handshake.await {
        Some(Ok(stream)) if stream.get_ref().1.alpn_protocol() != Some(ACME_PROTOCOL) => {
            Box::pin(serve_http(server, Box::new(stream), peer, seat, limits))
        }
        _ => return,
    };
    serving.await;
}

/// A connection that has not got as far as HTTP has nothing to finish when the server stops.
async fn in_time<T>(server: &Server, limit: Duration, step: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        done = timeout(limit, step) => done.ok(),
        () = server.tasks.stopping() => None,
    }
}

async fn serve_http<S>(
    server: &Arc<Server>,
    stream: S,
    peer: SocketAddr,
    seat: &Seat<'_>,
    limits: Limits,
) where
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    let activity = Activity::new(limits);
    let service = service_fn(|request| {
        seat.note_request();
        let (server, busy) = (server.clone(), activity.begin());
        let response = Uncancelled::new(async move { respond(&server, request, peer, busy).await });
        async { Ok::<_, Infallible>(response.finish().await.map(Full::new)) }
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
        end = activity.end() => if end == End::Stalled { return },
        () = server.tasks.stopping() => {}
    }
    connection.as_mut().graceful_shutdown();
    while timeout(CLOSING_TIME, &mut connection).await.is_err() && activity.is_busy() {}
}
