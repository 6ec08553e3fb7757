//! DNS over TLS (RFC 7858).

use std::net::SocketAddr;
use std::sync::Arc;

use odoh_daemon::Error;
use odoh_daemon::web::Serving;
use odoh_transport::server::{AdmittedConnection, Server};
use odoh_transport::tls::ServerTls;
use odoh_transport::{Tasks, listen};
use tokio::net::TcpStream;

use super::stream::{StreamLimits, answer_queries};
use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
use crate::answer::via::Via;
use crate::protocol::DOT_ALPN as ALPN;

/// The state that a listener's connections share.
struct Shared<U> {
    service: Arc<Service<U>>,
    server: Arc<Server>,
    tls: ServerTls,
    tasks: Tasks,
}

/// Serves DoT on `address` until the daemon stops, and returns the address that was bound.
pub(super) fn listen<U: Upstream>(
    address: SocketAddr,
    service: &Arc<Service<U>>,
    web: &Serving,
    tasks: &Tasks,
) -> Result<SocketAddr, Error> {
    let (listener, bound) = listen::tcp(address)?;
    let shared = Arc::new(Shared {
        service: service.clone(),
        server: web.server().clone(),
        tls: web.tls().for_protocol(ALPN),
        tasks: tasks.clone(),
    });
    tasks.spawn(async move {
        loop {
            let (mut stream, peer) = listen::accept(&listener).await;
            let for_connection = shared.clone();
            shared.tasks.spawn_draining(async move {
                let Shared { service, server, tls, tasks } = &*for_connection;
                if let Some(admitted) = server.admit_stream(&mut stream, peer).await
                    && server.admits(admitted.address())
                {
                    admitted.unless_evicted(serve(service, &admitted, stream, tls, tasks)).await;
                }
            });
        }
    });
    Ok(bound)
}

async fn serve<U: Upstream>(
    service: &Arc<Service<U>>,
    admitted: &AdmittedConnection,
    stream: TcpStream,
    tls: &ServerTls,
    tasks: &Tasks,
) {
    let Some(stream) = admitted.accept_tls(stream, tls).await else { return };
    let limits = admitted.limits();
    let stream_limits = StreamLimits {
        first_query: limits.read_timeout,
        next_query: limits.idle_timeout,
        reply: limits.read_timeout,
        query_bytes: limits.body_bytes,
    };
    let via = Via::Tls(admitted.address());
    let answer = |packet| service.answer_within_limits(packet, via, admitted);
    answer_queries(tokio::io::split(stream), stream_limits, tasks, answer).await;
}
