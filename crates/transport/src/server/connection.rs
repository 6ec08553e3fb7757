//! One connection, from its handshake until it has been idle for too long.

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

use super::deadlines::{Activity, End};
use super::request::{Uncancelled, respond};
use super::{Guest, Server};
use crate::h2_task::{Gathering, Streams};
use crate::tasks::DRAIN_TIME;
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
    let Some(guest) = server.seat_stream(&mut stream, peer).await else { return };
    guest.unless_evicted(converse(&guest, stream, tls)).await;
}

async fn converse(guest: &Guest, stream: TcpStream, tls: Option<ServerTls>) {
    let Some(tls) = tls else { return Box::pin(serve_http(guest, stream)).await };
    let stream = guest.accept_tls(stream, &tls).await;
    if let Some(stream) =
        stream.filter(|stream| stream.get_ref().1.alpn_protocol() != Some(ACME_PROTOCOL))
    {
        Box::pin(serve_http(guest, stream)).await;
    }
}

async fn serve_http<S>(guest: &Guest, stream: S)
where
    S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    let (server, peer, limits) = (&guest.server, guest.peer, guest.limits());
    let activity = Activity::new(limits);
    let service = service_fn(|request| {
        guest.seat.note_request();
        let (server, busy) = (server.clone(), activity.begin());
        let response = Uncancelled::new(async move { respond(&server, request, peer, busy).await });
        async { Ok::<_, Infallible>(response.finish().await.map(Full::new)) }
    });
    let (streams, executor) = Streams::new();
    let mut builder = auto::Builder::new(executor);
    // Without `writev`, a response would be copied, and give back its places before it is written.
    builder.http1().writev(true).max_buf_size(HEADER_BYTES as usize).header_read_timeout(None);
    builder
        .http2()
        .max_concurrent_streams(limits.streams)
        .max_header_list_size(HEADER_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_pending_accept_reset_streams(UNSEEN_RESETS);
    let mut connection =
        pin!(builder.serve_connection_with_upgrades(TokioIo::new(Gathering(stream)), service));
    let until_closed = async {
        tokio::select! {
            _ = &mut connection => return,
            end = activity.end() => if end == End::Stalled { return },
            () = server.tasks.stopping() => {}
        }
        connection.as_mut().graceful_shutdown();
        let closing = async {
            while timeout(CLOSING_TIME, &mut connection).await.is_err() && activity.is_busy() {}
        };
        // A peer that ignores the GOAWAY could keep it busy for ever.
        let _ = timeout(limits.read_timeout + DRAIN_TIME, closing).await;
    };
    streams.beside(until_closed).await;
}
