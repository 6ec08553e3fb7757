//! The connection to Redis or Valkey. A query never waits for the connection to be made, and
//! waits at most one time-out for a reply.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::RwLock;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, RedisConnectionInfo, RedisResult};
use tokio::net::TcpStream;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::read_limit::ReadLimit;

/// The failed look-ups in a row after which the connection is dropped, so that queries stop waiting
/// for a dead store. A few failures are tolerated, as the time-out is very short.
const MAX_FAILURES_IN_A_ROW: u32 = 8;
/// The pause before each new attempt to connect, so that a store that is down is not flooded.
const RECONNECT_PAUSE: Duration = Duration::from_secs(1);
/// The time-out for connecting and for writing. It can be long, as no query waits for either.
const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(2);
/// The most writes in flight, which bounds the memory that a slow store ties up. Further answers
/// are not shared.
const MAX_WRITES: usize = 1_024;

/// A Redis or Valkey server, and the connection to it while there is one.
pub(super) struct Store {
    server: (String, u16),
    login: RedisConnectionInfo,
    read_limit: ReadLimit,
    timeout: Duration,
    connection: RwLock<Option<MultiplexedConnection>>,
    /// The look-ups that have failed in a row.
    failures: AtomicU32,
    /// Tells [`keep_connected`](Self::keep_connected) to replace the connection.
    reconnect: Notify,
    writes: Arc<Semaphore>,
}

/// The store is down, or too slow.
pub(super) struct Unavailable;

impl Store {
    pub(super) fn new(
        server: (String, u16),
        login: RedisConnectionInfo,
        timeout: Duration,
    ) -> Self {
        Self {
            server,
            login,
            read_limit: ReadLimit::default(),
            timeout,
            connection: RwLock::default(),
            failures: AtomicU32::default(),
            reconnect: Notify::new(),
            writes: Semaphore::new(MAX_WRITES).into(),
        }
    }

    /// Connects and checks that the server answers. Dropping the returned handle closes the
    /// connection.
    async fn connect(&self) -> RedisResult<(MultiplexedConnection, AbortOnDropHandle<()>)> {
        let stream = TcpStream::connect(&self.server).await?;
        stream.set_nodelay(true)?;
        let (reader, writer) = stream.into_split();
        let stream = tokio::io::join(self.read_limit.wrap(reader), writer);
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(BACKGROUND_TIMEOUT));
        let (mut connection, driver) =
            MultiplexedConnection::new_with_config(&self.login, stream, config).await?;
        let driver = AbortOnDropHandle::new(tokio::spawn(driver));
        redis::cmd("PING").exec_async(&mut connection).await?;
        Ok((connection, driver))
    }

    /// Connects, and connects again whenever the store fails. Logs each outage once, and never
    /// returns.
    pub(super) async fn keep_connected(&self) {
        let mut is_reported = false;
        loop {
            let connected = timeout(BACKGROUND_TIMEOUT, self.connect()).await;
            match connected.unwrap_or_else(|late| Err(std::io::Error::from(late).into())) {
                Ok((connection, _driver)) => {
                    tracing::info!("the shared cache is connected");
                    self.failures.store(0, Relaxed);
                    *self.connection.write() = Some(connection);
                    self.reconnect.notified().await;
                    *self.connection.write() = None;
                    tracing::warn!("the shared cache is too slow or gone, and is bypassed for now");
                }
                Err(error) if !is_reported => {
                    tracing::warn!("the shared cache cannot be reached, and is bypassed: {error}")
                }
                Err(_) => {}
            }
            is_reported = true;
            sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn send<T: FromRedisValue>(&self, command: Cmd) -> Result<T, Unavailable> {
        let mut connection = self.connection.read().clone().ok_or(Unavailable)?;
        // A failure counts only if the count has not moved since the look-up began. So all the
        // look-ups that one stall delays count as one failure.
        let before = self.failures.load(Relaxed);
        let reply = timeout(self.timeout, command.query_async(&mut connection))
            .await
            .ok()
            .and_then(Result::ok);
        if reply.is_some() {
            self.read_limit.reset();
            self.failures.store(0, Relaxed);
        } else if self.failures.compare_exchange(before, before.saturating_add(1), Relaxed, Relaxed)
            == Ok(MAX_FAILURES_IN_A_ROW - 1)
        {
            self.reconnect.notify_one();
        }
        reply.ok_or(Unavailable)
    }

    pub(super) async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Unavailable> {
        self.send(Cmd::get(key)).await
    }

    /// Stores a value for `seconds`, in the background. A failure is ignored, as it only costs a
    /// miss.
    pub(super) fn set(&self, key: &str, value: &[u8], seconds: u64) {
        let Ok(permit) = self.writes.clone().try_acquire_owned() else { return };
        let Some(mut connection) = self.connection.read().clone() else { return };
        let command = Cmd::set_ex(key, value, seconds);
        tokio::spawn(async move {
            let _ = command.exec_async(&mut connection).await;
            drop(permit);
        });
    }
}
