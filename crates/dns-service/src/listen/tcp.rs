//! DNS over TCP.

use std::sync::Arc;
use std::time::Duration;

use odoh_fair::{FairLimit, Holder};
use odoh_transport::{Tasks, listen};
use odoh_wire::MAX_MESSAGE_SIZE;
use tokio::io::BufReader;
use tokio::net::TcpListener;

use super::stream::{StreamLimits, answer_queries};
use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
use crate::answer::via::Via;

/// The most connections on one listener. Each can hold a message of 64 KiB.
const MAX_CONNECTIONS: usize = 512;
/// The most connections from outside `dns_networks`. They only get REFUSED, and are counted apart
/// so that they cannot crowd out allowed clients.
const MAX_REFUSED_CONNECTIONS: usize = 16;
/// The time for a whole query to arrive, and for the peer to accept a reply.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

const LIMITS: StreamLimits = StreamLimits {
    first_query: IDLE_TIMEOUT,
    next_query: IDLE_TIMEOUT,
    reply: IDLE_TIMEOUT,
    query_bytes: MAX_MESSAGE_SIZE,
};

pub(super) async fn serve<U: Upstream>(
    service: Arc<Service<U>>,
    listener: TcpListener,
    tasks: Tasks,
) {
    // Only a client that has more connections than the newcomer gives one up.
    let allowed = FairLimit::new(Duration::MAX);
    let refused = FairLimit::new(Duration::MAX);
    loop {
        let (stream, peer) = listen::accept(&listener).await;
        let holder = Holder::of(peer.ip());
        let lease = match service.settings().access.allows_dns(peer.ip()) {
            true => allowed.acquire(holder, MAX_CONNECTIONS),
            false => refused.acquire(holder, MAX_REFUSED_CONNECTIONS),
        };
        let Some(lease) = lease else { continue };
        let service = service.clone();
        let task_set = tasks.clone();
        tasks.spawn_draining(async move {
            let (reader, writer) = stream.into_split();
            let service = &service;
            let answer = |packet: Vec<u8>| {
                let progress = service.begin(&packet, Via::Tcp(peer.ip()), holder);
                async move { Some((service.complete(progress).await?, ())) }
            };
            tokio::select! {
                () = answer_queries((BufReader::new(reader), writer), LIMITS, &task_set, answer) => {}
                () = lease.evicted() => {}
            }
        });
    }
}
