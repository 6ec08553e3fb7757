//! DNS over TCP, pipelined: each reply goes out when it is ready (RFC 7766 §6.2.1.1).

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use futures_util::stream::FuturesUnordered;
use odoh_resolver::{read_framed, write_framed};
use odoh_transport::{Tasks, listen};
use tokio::io::{AsyncRead, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::service::Via;
use crate::{Service, Upstream};

/// Connections on one listener. Each can hold a message of 64 KiB.
const MAX_CONNECTIONS: usize = 512;
/// Queries in flight on one connection. Beyond that, it is not read until one is answered.
const MAX_PIPELINED: usize = 128;
/// For a whole query to arrive, and for a reply to be taken.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) async fn serve<U: Upstream>(
    service: Arc<Service<U>>,
    listener: TcpListener,
    tasks: Tasks,
) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let (stream, peer) = listen::accept(&listener).await;
        let Ok(place) = places.clone().try_acquire_owned() else { continue };
        let (service, its_tasks) = (service.clone(), tasks.clone());
        tasks.spawn_draining(async move {
            converse(&service, stream, peer.ip(), &its_tasks).await;
            drop(place);
        });
    }
}

async fn converse<U: Upstream>(
    service: &Arc<Service<U>>,
    stream: TcpStream,
    client: IpAddr,
    tasks: &Tasks,
) {
    let (reader, mut writer) = stream.into_split();
    let mut reading = Some(Box::pin(next_query(BufReader::new(reader))));
    let mut pending = FuturesUnordered::new();
    while reading.is_some() || !pending.is_empty() {
        let may_read = reading.is_some() && pending.len() < MAX_PIPELINED;
        tokio::select! {
            biased;
            Some(reply) = pending.next() => {
                // Without a reply to give, the peer is not speaking DNS.
                let Some(reply): Option<Vec<u8>> = reply else { return };
                if !matches!(timeout(IDLE_TIMEOUT, write_framed(&mut writer, &reply)).await, Ok(Ok(()))) {
                    return;
                }
            }
            () = tasks.stopping(), if reading.is_some() => reading = None,
            Some(read) = OptionFuture::from(reading.as_mut()), if may_read => {
                reading = read.map(|(packet, reader)| {
                    pending.push(service.complete(service.begin(&packet, Via::Tcp(client))));
                    Box::pin(next_query(reader))
                });
            }
        }
    }
}

/// Owns the reader, so that a half-read query outlasts the writing of a reply.
async fn next_query<R: AsyncRead + Unpin>(mut reader: R) -> Option<(Vec<u8>, R)> {
    let packet = timeout(IDLE_TIMEOUT, read_framed(&mut reader)).await.ok()?.ok()?;
    Some((packet, reader))
}
