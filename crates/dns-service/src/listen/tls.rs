//! DNS over TLS (RFC 7858).

use std::net::SocketAddr;
use std::sync::Arc;

use odoh_daemon::Error;
use odoh_daemon::web::Serving;
use odoh_transport::server::Guest;
use odoh_transport::tls::ServerTls;
use odoh_transport::{Tasks, listen};
use tokio::net::TcpStream;

use super::stream::{Patience, converse};
use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
use crate::answer::via::Via;
use crate::protocol::DOT_ALPN as ALPN;

/// Gives the address that was bound.
pub(super) fn listen<U: Upstream>(
    address: SocketAddr,
    service: &Arc<Service<U>>,
    web: &Serving,
    tasks: &Tasks,
) -> Result<SocketAddr, Error> {
    let (listener, bound) = listen::tcp(address)?;
    let shared =
        (service.clone(), web.server().clone(), web.tls().for_protocol(ALPN), tasks.clone());
    tasks.spawn(async move {
        loop {
            let (mut stream, peer) = listen::accept(&listener).await;
            let (service, server, tls, tasks) = shared.clone();
            shared.3.spawn_draining(async move {
                let guest = server.seat_stream(&mut stream, peer).await;
                if let Some(guest) = guest.filter(|guest| server.admits(guest.address())) {
                    guest.unless_evicted(serve(&service, &guest, stream, &tls, &tasks)).await;
                }
            });
        }
    });
    Ok(bound)
}

async fn serve<U: Upstream>(
    service: &Arc<Service<U>>,
    guest: &Guest,
    stream: TcpStream,
    tls: &ServerTls,
    tasks: &Tasks,
) {
    let (Some(stream), limits) = (guest.accept_tls(stream, tls).await, guest.limits()) else {
        return;
    };
    let patience = Patience {
        first_query: limits.read_timeout,
        next_query: limits.idle_timeout,
        reply: limits.read_timeout,
        query_bytes: limits.body_bytes,
    };
    let answer = |packet| service.answer_guest(packet, Via::Tls, guest);
    converse(tokio::io::split(stream), patience, tasks, answer).await;
}
