//! Connections to a DoT resolver, kept for the next query. Each carries one query at a time.

use std::pin::pin;
use std::time::Duration;

use odoh_resolver::{read_framed, write_framed};
use odoh_transport::Authority;
use odoh_transport::client::{Client, TlsStream};
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};

use super::error::Failure;
use crate::protocol::DOT_ALPN;

/// Further queries wait their turn, within the route's time-out.
const MAX_CONNECTIONS: usize = 32;
/// By then most resolvers have closed it, or a NAT has forgotten it.
const MAX_IDLE: Duration = Duration::from_secs(20);

/// Then a new connection is tried beside a kept one, which a change of network may have ended unheard.
const KEPT_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct TlsPool {
    pub(super) server: Authority,
    /// The one that was used last is at the end.
    idle: Mutex<Vec<(TlsStream, Instant)>>,
    turns: Semaphore,
}

impl TlsPool {
    pub(super) fn new(server: Authority) -> Self {
        Self { server, idle: Mutex::default(), turns: Semaphore::new(MAX_CONNECTIONS) }
    }

    pub(super) async fn exchange(&self, query: &[u8], client: &Client) -> Result<Vec<u8>, Failure> {
        let _turn = self.turns.acquire().await;
        let anew = async {
            self.exchange_on(client.connect_tls(&self.server, DOT_ALPN).await?, query).await
        };
        let Some(kept) = self.take_idle() else { return anew.await };
        let mut on_kept = pin!(self.exchange_on(kept, query));
        match timeout(KEPT_PATIENCE, &mut on_kept).await {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(_)) => anew.await,
            Err(_) => tokio::select! {
                Ok(reply) = on_kept => Ok(reply),
                outcome = anew => outcome,
            },
        }
    }

    fn take_idle(&self) -> Option<TlsStream> {
        let mut idle = self.idle.lock();
        idle.retain(|(_, since)| since.elapsed() < MAX_IDLE);
        idle.pop().map(|(stream, _)| stream)
    }

    /// If it is given up half-way, the connection goes with it, so no reply meets another query.
    async fn exchange_on(&self, mut stream: TlsStream, query: &[u8]) -> Result<Vec<u8>, Failure> {
        write_framed(&mut stream, query).await?;
        stream.flush().await?;
        let reply = read_framed(&mut stream).await?;
        self.idle.lock().push((stream, Instant::now()));
        Ok(reply)
    }
}
