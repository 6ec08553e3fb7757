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

use super::error::ExchangeError;
use crate::protocol::DOT_ALPN;

/// The most connections to one resolver. Further queries wait, within the forwarding rule's
/// timeout.
const MAX_CONNECTIONS: usize = 32;
/// How long an idle connection is kept. By then most resolvers have closed it, or a NAT has
/// forgotten it.
const MAX_IDLE: Duration = Duration::from_secs(20);

/// How long a reused connection may stay silent before a new one is tried beside it. A change of
/// network can end a connection without notice.
const REUSE_TIMEOUT: Duration = Duration::from_secs(1);

/// A DoT resolver, with its idle connections.
pub struct TlsPool {
    pub(super) server: Authority,
    /// The idle connections, with the most recently used one last.
    idle: Mutex<Vec<IdleConnection>>,
    permits: Semaphore,
}

struct IdleConnection {
    stream: TlsStream,
    since: Instant,
}

impl TlsPool {
    pub(super) fn new(server: Authority) -> Self {
        Self { server, idle: Mutex::default(), permits: Semaphore::new(MAX_CONNECTIONS) }
    }

    pub(super) async fn exchange(
        &self,
        query: &[u8],
        client: &Client,
    ) -> Result<Vec<u8>, ExchangeError> {
        let _permit = self.permits.acquire().await;
        let on_new = async {
            self.exchange_on(client.connect_tls(&self.server, DOT_ALPN).await?, query).await
        };
        let Some(reused) = self.take_idle() else { return on_new.await };
        let mut on_reused = pin!(self.exchange_on(reused, query));
        match timeout(REUSE_TIMEOUT, &mut on_reused).await {
            Ok(Ok(reply)) => Ok(reply),
            Ok(Err(_)) => on_new.await,
            Err(_) => tokio::select! {
                Ok(reply) = on_reused => Ok(reply),
                outcome = on_new => outcome,
            },
        }
    }

    fn take_idle(&self) -> Option<TlsStream> {
        let mut idle = self.idle.lock();
        idle.retain(|connection| connection.since.elapsed() < MAX_IDLE);
        idle.pop().map(|connection| connection.stream)
    }

    /// Sends a query on `stream`, which returns to the pool after the reply. Cancelling the future
    /// closes the connection, so a late reply cannot be taken for another query's.
    async fn exchange_on(
        &self,
        mut stream: TlsStream,
        query: &[u8],
    ) -> Result<Vec<u8>, ExchangeError> {
        write_framed(&mut stream, query).await?;
        stream.flush().await?;
        let reply = read_framed(&mut stream).await?;
        self.idle.lock().push(IdleConnection { stream, since: Instant::now() });
        Ok(reply)
    }
}
