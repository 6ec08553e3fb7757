//! Reads and writes keys in Redis or Valkey, and keeps a link to each primary.
//!
//! A query never waits for a connection to be made, and waits at most one time-out for a reply.

use std::collections::{HashMap, HashSet};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use odoh_transport::Authority;
use odoh_transport::rate::{Bucket, Rate};
use parking_lot::RwLock;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use redis::{Cmd, RedisError};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until, timeout};

use super::link::{Connector, Link, StoreError};
use super::routes::Routes;
use super::topology::{Layout, Shard, Topology};

/// The least time between two rounds of connecting, so that a store in trouble is not flooded.
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);
/// The longest time between two rounds. Each pings the links, which keeps a firewall from dropping
/// an idle one, and notices a failover that has caused no error.
const CHECK_INTERVAL: Duration = Duration::from_secs(30);
/// The most writes in flight, which bounds the memory that a slow store ties up. Further answers
/// are not shared.
const MAX_WRITES: usize = 1_024;
/// How often refused writes are logged.
const REFUSAL_LOG_RATE: Rate = Rate { burst: NonZeroU32::MIN, every: Duration::from_secs(60) };

/// Counters with the label `outcome`.
pub(super) type Outcomes = Family<[(&'static str, &'static str); 1], Counter>;

/// The store, and the links to it while there are any.
pub(super) struct Store {
    topology: Topology,
    connector: Connector,
    timeout: Duration,
    routes: RwLock<Routes>,
    /// Whether the latest round has linked every primary.
    is_complete: AtomicBool,
    write_permits: Arc<Semaphore>,
    pub(super) writes: Outcomes,
    refusal_log: Bucket,
}

/// The store is down, or too slow.
pub(super) struct Unavailable;

impl Store {
    pub(super) fn new(topology: Topology, connector: Connector, timeout: Duration) -> Self {
        Self {
            topology,
            connector,
            timeout,
            routes: RwLock::default(),
            is_complete: false.into(),
            write_permits: Semaphore::new(MAX_WRITES).into(),
            writes: Outcomes::default(),
            refusal_log: Bucket::new(REFUSAL_LOG_RATE),
        }
    }

    /// Connects, and connects again whenever a link fails. Logs each outage once, and never
    /// returns.
    pub(super) async fn keep_connected(&self) {
        let mut was_complete = None;
        let mut shards = Vec::new();
        loop {
            let next_round = Instant::now() + RECONNECT_PAUSE;
            let outcome = self.connect_to_primaries(&mut shards).await;
            match &outcome {
                _ if was_complete == Some(outcome.is_ok()) => {}
                Ok(()) => tracing::info!("the shared cache is connected"),
                Err(problem) => {
                    tracing::warn!(
                        "the shared cache cannot be reached, and is bypassed: {problem}"
                    );
                }
            }
            was_complete = Some(outcome.is_ok());
            self.is_complete.store(outcome.is_ok(), Relaxed);
            if outcome.is_ok() {
                let _ = timeout(CHECK_INTERVAL, self.connector.trouble.notified()).await;
            }
            sleep_until(next_round).await;
        }
    }

    /// Brings `shards` up to date, and gives each primary a working link. The error describes one
    /// that has none.
    async fn connect_to_primaries(&self, shards: &mut Vec<Shard>) -> Result<(), String> {
        let mut open = self.routes.read().links();
        open.retain(|link| link.is_worth_keeping());
        // If discovery fails, the links that still work stay in use.
        let found = self.topology.discover(&self.connector, &open, shards).await;
        *shards = found.map_err(|error| error.to_string())?;
        let primaries: HashSet<_> = shards.iter().map(|shard| &shard.primary).collect();
        let linking = primaries.into_iter().map(|primary| self.link_to(primary, &open));
        let links: HashMap<_, _> = join_all(linking).await.into_iter().collect();
        let routes = Routes::new(shards, |primary| links.get(primary)?.as_ref().ok().cloned());
        *self.routes.write() = routes;
        let failure =
            links.iter().find_map(|(primary, link)| Some((primary, link.as_ref().err()?)));
        failure.map_or(Ok(()), |(primary, error)| Err(format!("{primary}: {error}")))
    }

    /// Returns `primary` with its link: the one in `open` if that answers, and otherwise a new one.
    async fn link_to(
        &self,
        primary: &Authority,
        open: &[Arc<Link>],
    ) -> (Authority, Result<Arc<Link>, StoreError>) {
        if let Some(link) = open.iter().find(|link| link.server == *primary) {
            if link.ping().await.is_ok() {
                return (primary.clone(), Ok(link.clone()));
            }
            link.give_up();
        }
        (primary.clone(), self.connector.connect(primary).await.map(Arc::new))
    }

    /// Returns a link to each primary. Fails if some primary has none.
    pub(super) fn primaries(&self) -> Result<Vec<Arc<Link>>, StoreError> {
        let links = self.routes.read().links();
        self.is_complete.load(Relaxed).then_some(links).ok_or(StoreError::Disconnected)
    }

    fn link_for(&self, key: &str) -> Option<Arc<Link>> {
        self.routes.read().link_for(key).filter(|link| link.is_usable()).cloned()
    }

    pub(super) async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Unavailable> {
        let link = self.link_for(key).ok_or(Unavailable)?;
        link.get(key, self.timeout).await.map_err(|error| {
            if matches!(error, StoreError::Redis(error) if error.redirect_node().is_some()) {
                // The key's slot is moving to another primary.
                self.connector.trouble.notify_one();
            }
            Unavailable
        })
    }

    /// Stores a value for `seconds`, in the background. A failure only costs a later miss.
    pub(super) fn set(self: &Arc<Self>, key: &str, value: &[u8], seconds: u64) {
        let permit = self.write_permits.clone().try_acquire_owned();
        let (Ok(permit), Some(link)) = (permit, self.link_for(key)) else {
            return self.count_write("unavailable");
        };
        let command = Cmd::set_ex(key, value, seconds);
        let store = self.clone();
        tokio::spawn(async move {
            let outcome = match link.send(&command).await {
                Ok(()) => "stored",
                Err(error) if error.redirect_node().is_some() && store.is_cluster() => {
                    "unavailable"
                }
                Err(error) if error.code().is_some() => {
                    store.note_refusal(&link, &error);
                    "refused"
                }
                Err(_) => "unavailable",
            };
            store.count_write(outcome);
            drop(permit);
        });
    }

    /// Replaces the link on which a write was refused. After a failover, a new connection to the
    /// same name reaches the new primary.
    fn note_refusal(&self, link: &Link, error: &RedisError) {
        link.retire();
        if self.refusal_log.take() {
            let hint = error.redirect_node().map_or("", |_| ". Set shared_cache.cluster = true");
            tracing::warn!("the shared cache at {} refuses writes: {error}{hint}", link.server);
        }
    }

    fn is_cluster(&self) -> bool {
        matches!(self.topology.layout, Layout::Cluster)
    }

    fn count_write(&self, outcome: &'static str) {
        self.writes.get_or_create(&[("outcome", outcome)]).inc();
    }
}
