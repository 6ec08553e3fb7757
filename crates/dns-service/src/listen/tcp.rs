//! DNS over TCP.

use std::sync::Arc;
use std::time::Duration;

use odoh_transport::{Tasks, listen};
use odoh_wire::MAX_MESSAGE_SIZE;
use tokio::io::BufReader;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::stream::{Patience, converse};
use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
use crate::answer::via::Via;

/// Connections on one listener. Each can hold a message of 64 KiB.
const MAX_CONNECTIONS: usize = 512;
/// Those from outside `dns_networks`, which only wait for a REFUSED, have places of their own.
const MAX_STRANGERS: usize = 16;
/// For a whole query to arrive, and for a reply to be taken.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

const PATIENCE: Patience = Patience {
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
    let [allowed, strangers] =
        [MAX_CONNECTIONS, MAX_STRANGERS].map(|n| Arc::new(Semaphore::new(n)));
    loop {
        let (stream, peer) = listen::accept(&listener).await;
        let places =
            if service.settings().access.allows_dns(peer.ip()) { &allowed } else { &strangers };
        let Ok(place) = places.clone().try_acquire_owned() else { continue };
        let (service, its_tasks) = (service.clone(), tasks.clone());
        tasks.spawn_draining(async move {
            let ((reader, writer), service) = (stream.into_split(), &service);
            let answer = |packet: Vec<u8>| {
                let begun = service.begin(&packet, Via::Tcp(peer.ip()));
                async move { Some((service.complete(begun).await?, ())) }
            };
            converse((BufReader::new(reader), writer), PATIENCE, &its_tasks, answer).await;
            drop(place);
        });
    }
}
