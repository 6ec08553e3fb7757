//! The connection to Redis or Valkey. No query waits for it to be made, or for more than one time-out.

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

use super::read_limit::Allowance;

/// Failures in a row after which the store is left alone, until a new connection to it works.
const PATIENCE: u32 = 8;
const RECONNECT_PAUSE: Duration = Duration::from_secs(1);
/// For what no query waits for: connecting, and writing.
const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(2);
/// Writes in flight. Beyond that, answers are not shared.
const MAX_WRITES: usize = 1_024;

pub(super) struct Store {
    server: (String, u16),
    login: RedisConnectionInfo,
    allowance: Allowance,
    timeout: Duration,
    connection: RwLock<Option<MultiplexedConnection>>,
    failures: AtomicU32,
    given_up: Notify,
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
        let (allowance, connection, failures, given_up) = Default::default();
        Self {
            server,
            login,
            allowance,
            timeout,
            connection,
            failures,
            given_up,
            writes: Semaphore::new(MAX_WRITES).into(),
        }
    }

    /// The connection lasts as long as the handle.
    async fn connect(&self) -> RedisResult<(MultiplexedConnection, AbortOnDropHandle<()>)> {
        let stream = TcpStream::connect(&self.server).await?;
        stream.set_nodelay(true)?;
        let (reader, writer) = stream.into_split();
        let stream = tokio::io::join(self.allowance.limit(reader), writer);
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(BACKGROUND_TIMEOUT));
        let (mut connection, driver) =
            MultiplexedConnection::new_with_config(&self.login, stream, config).await?;
        let driver = AbortOnDropHandle::new(tokio::spawn(driver));
        redis::cmd("PING").exec_async(&mut connection).await.map(|()| (connection, driver))
    }

    pub(super) async fn keep_connected(&self) {
        let mut is_reported = false;
        loop {
            let connected = timeout(BACKGROUND_TIMEOUT, self.connect()).await;
            match connected.unwrap_or_else(|late| Err(std::io::Error::from(late).into())) {
                Ok((connection, _driver)) => {
                    tracing::info!("the shared cache is connected");
                    self.failures.store(0, Relaxed);
                    *self.connection.write() = Some(connection);
                    self.given_up.notified().await;
                    *self.connection.write() = None;
                    tracing::warn!(
                        "the shared cache is too slow or gone, and is passed by for now"
                    );
                }
                Err(error) if !is_reported => {
                    tracing::warn!("the shared cache cannot be reached, and is passed by: {error}")
                }
                Err(_) => {}
            }
            is_reported = true;
            sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn send<T: FromRedisValue>(&self, command: Cmd) -> Result<T, Unavailable> {
        let mut connection = self.connection.read().clone().ok_or(Unavailable)?;
        // Look-ups that one stall has caught together are one failure.
        let before = self.failures.load(Relaxed);
        let reply = timeout(self.timeout, command.query_async(&mut connection))
            .await
            .ok()
            .and_then(Result::ok);
        if reply.is_some() {
            self.allowance.renew();
            self.failures.store(0, Relaxed);
        } else if self.failures.compare_exchange(before, before.saturating_add(1), Relaxed, Relaxed)
            == Ok(PATIENCE - 1)
        {
            self.given_up.notify_one();
        }
        reply.ok_or(Unavailable)
    }

    pub(super) async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Unavailable> {
        self.send(Cmd::get(key)).await
    }

    /// In the background, and without regard to whether it works.
    pub(super) fn set(&self, key: &str, value: &[u8], seconds: u64) {
        let place = self.writes.clone().try_acquire_owned().ok();
        if let Some((mut connection, place)) = self.connection.read().clone().zip(place) {
            let command = Cmd::set_ex(key, value, seconds);
            tokio::spawn(async move {
                let _ = command.exec_async(&mut connection).await;
                drop(place);
            });
        }
    }
}
