//! The pool of connections to one server.
//!
//! All callers share the connections, so the connection that carries a request tells the server
//! nothing about who sent it.
//!
//! # Why not hyper-util's pool
//!
//! A relay connects to servers that its clients choose, so it must expect slow and hostile ones.
//! The pool of `hyper_util::client::legacy::Client` falls short of that in four ways:
//!
//! - It keeps one HTTP/2 connection for each server, so the server's stream limit, often 100, caps
//!   the requests of all clients together. This pool opens more connections under load.
//! - It limits only idle connections. This pool also limits the requests in flight and the
//!   connections in use, each fairly, and [`Client`](super::Client) limits the number of pools.
//! - When ALPN decides the HTTP version, every request that finds no connection dials its own.
//!   Here they share one dial, which continues even if they give up.
//! - It does not notice a connection that is open but answers nothing, behind which hyper queues
//!   requests without bound. This pool stops using a connection once a request times out on it.
//!
//! That client also has one executor for all connections, whereas [`crate::h2_task`] needs one for
//! each.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::select_all;
use odoh_fair::{FairLimit, Holder, Lease};
use odoh_merge::{Limits, Merger, Ticket};
use parking_lot::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep_until, timeout};

use super::connection::{ASSUMED_STREAMS, Connection};
use super::dial::Dialer;
use super::error::{ConnectError, FetchError};
use super::liveness::{Liveness, MIN_PING_TIME};
use crate::tls::ClientTls;
use crate::url::Authority;

/// The number of requests on an HTTP/2 connection at which another connection is opened. Servers
/// commonly allow 100 streams. With one that allows fewer, its limit applies.
const BUSY_LOAD: usize = 90;
/// The most HTTP/2 connections to one server.
const MAX_HTTP2_CONNECTIONS: usize = 8;
/// The most HTTP/1.1 connections in use to one server. Each request needs its own, so a slow server
/// could otherwise use up the file descriptors.
const MAX_HTTP1_IN_USE: usize = 64;
/// How long a request waits for a lane when all are in use.
const LANE_TIMEOUT: Duration = Duration::from_secs(2);
/// The most idle HTTP/1.1 connections that are kept for one server.
const MAX_HTTP1_IDLE: usize = 16;

/// Allows one shared dial at a time. The limit on requests in flight already bounds its waiters.
const ONE_DIAL: Limits = Limits::running(1, Duration::MAX);

/// The settings that all pools of a client have.
#[derive(Clone, Copy)]
pub(super) struct PoolSettings {
    pub(super) max_requests: usize,
    /// How long a connection may have been idle and still be used.
    pub(super) max_idle: Duration,
    /// The age from which a request gives way to one whose holder has no less.
    pub(super) evict_after: Duration,
}

/// The connections to one server, and the limits on their use.
pub(super) struct Pool {
    authority: Authority,
    dialer: Arc<Dialer>,
    tls: ClientTls,
    settings: PoolSettings,
    /// The available connections. An HTTP/2 connection stays here while it is in use, and an
    /// HTTP/1.1 connection only while it is idle.
    open: Mutex<Vec<Connection>>,
    dialing: Merger<(), Result<(), ConnectError>>,
    /// The requests that have been admitted, including those that wait for a lane.
    in_flight: FairLimit,
    /// The requests that the server has: each on an HTTP/1.1 connection or an HTTP/2 stream.
    lanes: FairLimit,
    /// Whether the latest connection negotiated HTTP/1.1.
    speaks_http1: AtomicBool,
}

/// A connection that has been taken from a [`Pool`] for one request.
pub(super) struct Checkout {
    pub(super) connection: Connection,
    /// The request's unit of [`Pool::lanes`]. Hold it until the request ends.
    pub(super) lane: Lease,
}

/// A share in the dial that adds a connection to a pool.
type Dial = Ticket<Result<(), ConnectError>>;

/// What a pool's open connections can offer a request.
enum Choice {
    Ready(Connection),
    /// Every connection has as many streams as the server allows, and another is being opened.
    AllFull(Dial),
    NoneOpen,
}

impl Pool {
    pub(super) fn new(
        authority: &Authority,
        dialer: &Arc<Dialer>,
        tls: &ClientTls,
        settings: PoolSettings,
    ) -> Arc<Self> {
        Arc::new(Self {
            authority: authority.clone(),
            dialer: dialer.clone(),
            tls: tls.clone(),
            settings,
            open: Mutex::default(),
            dialing: Merger::new(ONE_DIAL),
            in_flight: FairLimit::new(settings.evict_after),
            lanes: FairLimit::new(settings.evict_after),
            speaks_http1: false.into(),
        })
    }

    /// Counts a request as in flight until the lease is dropped. At the limit, it fails at once
    /// unless another request gives way.
    pub(super) fn admit(&self, holder: Holder) -> Result<Lease, FetchError> {
        self.in_flight.acquire(holder, self.settings.max_requests).ok_or(FetchError::Busy)
    }

    /// Drops the connections that are of no more use, and returns the others.
    fn open_connections(&self, now: Instant) -> MutexGuard<'_, Vec<Connection>> {
        let mut open = self.open.lock();
        open.retain(|connection| {
            let idle_for = now.saturating_duration_since(connection.liveness().heard_at());
            !connection.is_closed() && idle_for < self.settings.max_idle
        });
        open
    }

    /// Returns the round trip of a connection that is fit for a request, if there is one.
    fn round_trip(&self) -> Option<Duration> {
        let now = Instant::now();
        let open = self.open_connections(now);
        let fit = open.iter().find(|connection| !connection.is_silent(now))?;
        Some(fit.liveness().round_trip())
    }

    /// Waits until the pool has a connection that is fit for a request, and returns its round trip.
    ///
    /// All who wait share one dial. If the old connections are only silent, one of them may recover
    /// before that dial ends.
    pub(super) async fn make_ready(
        self: &Arc<Self>,
        holder: Holder,
    ) -> Result<Duration, ConnectError> {
        if let Some(round_trip) = self.round_trip() {
            return Ok(round_trip);
        }
        // The server is known to be up, and each further request dials for itself.
        if self.speaks_http1.load(Relaxed) && self.lanes.is_in_use() {
            return Ok(Duration::ZERO);
        }
        Box::pin(self.dial_or_revive(holder)).await?;
        Ok(self.round_trip().unwrap_or_default())
    }

    async fn dial_or_revive(self: &Arc<Self>, holder: Holder) -> Result<(), ConnectError> {
        let silent: Vec<_> = self.open.lock().iter().map(|old| old.liveness().clone()).collect();
        let revivals: Vec<_> = silent.iter().map(|old| Box::pin(old.revived.notified())).collect();
        let mut dial = self.grow(holder)?;
        tokio::select! {
            dialed = dial.wait() => dialed.map_err(|_| FetchError::Busy)?,
            _ = async { select_all(revivals).await }, if !silent.is_empty() => Ok(()),
        }
    }

    /// Completes when an HTTP/2 connection on which a request waits has proved to be dead.
    ///
    /// A silent connection gets a second one beside it. That takes longer than a round trip, so if
    /// the first is still silent afterwards, it was not merely slow.
    pub(super) async fn until_dead(self: &Arc<Self>, suspect: &Liveness, holder: Holder) {
        loop {
            let revived = suspect.revived.notified();
            let now = Instant::now();
            if !suspect.is_silent(now) {
                sleep_until(suspect.silent_at().unwrap_or(now + MIN_PING_TIME)).await;
                continue;
            }
            let dialed = async { self.grow(holder).ok()?.wait().await.ok() };
            tokio::select! {
                _ = dialed => {}
                () = revived => {}
            }
            if suspect.is_silent(Instant::now()) {
                // Whatever killed one connection has most likely killed all that are as quiet.
                return self.open.lock().retain(|other| other.liveness().heard_at() >= now);
            }
        }
    }

    /// Returns a connection for one request, opening one if necessary.
    pub(super) async fn checkout(self: &Arc<Self>, holder: Holder) -> Result<Checkout, FetchError> {
        // Unless the server is known to speak HTTP/1.1, one connection may serve every waiting
        // request, so they all share one dial.
        if !self.speaks_http1.load(Relaxed) {
            self.make_ready(holder).await?;
        }
        let lane = match self.lanes.acquire_free(holder, self.lane_count()) {
            Some(lane) => lane,
            None => Box::pin(self.wait_for_lane(holder)).await?,
        };
        let mut choice = self.take_least_busy(holder);
        // On a full connection, the request would queue behind slow ones. Each round adds a
        // connection, and a request that has a lane fits once there are enough.
        for _ in 0..MAX_HTTP2_CONNECTIONS {
            let Choice::AllFull(mut dial) = choice else { break };
            let has_grown = dial.wait().await.is_ok_and(|dialed| dialed.is_ok());
            choice = if has_grown { self.take_least_busy(holder) } else { self.take_any() };
        }
        let connection = match choice {
            Choice::Ready(connection) => connection,
            // Without the box, every request's future would be large enough for a TLS handshake.
            Choice::AllFull(_) | Choice::NoneOpen => Box::pin(self.connect(holder)).await?,
        };
        Ok(Checkout { connection, lane })
    }

    /// Returns how many requests the server can have at once.
    fn lane_count(&self) -> usize {
        if self.speaks_http1.load(Relaxed) {
            return MAX_HTTP1_IN_USE;
        }
        self.streams_each().saturating_mul(MAX_HTTP2_CONNECTIONS).min(self.settings.max_requests)
    }

    /// Returns how many streams the server allows on an HTTP/2 connection, as far as that is known.
    fn streams_each(&self) -> usize {
        let open = self.open.lock();
        let known = open.first().filter(|connection| connection.is_multiplexed());
        known.map_or(ASSUMED_STREAMS, Connection::max_streams).max(1)
    }

    async fn wait_for_lane(&self, holder: Holder) -> Result<Lease, FetchError> {
        let lane = self.lanes.wait_for_unit(holder, self.lane_count());
        timeout(LANE_TIMEOUT, lane).await.map_err(|_| FetchError::Busy)
    }

    /// Takes the open connection with the fewest requests, unless it is full and another can be
    /// opened. If it is merely busy, another is opened in the background.
    fn take_least_busy(self: &Arc<Self>, holder: Holder) -> Choice {
        let Some((connection, open)) = self.least_busy() else { return Choice::NoneOpen };
        // Two of the handles carry no other request: the pool's, and this one.
        let requests = connection.load().saturating_sub(2);
        let is_full = requests >= connection.max_streams();
        let wants_another = is_full || requests >= BUSY_LOAD;
        // The dial continues without its ticket.
        if connection.is_multiplexed()
            && wants_another
            && open < MAX_HTTP2_CONNECTIONS
            && let Ok(dial) = self.grow(holder)
            && is_full
        {
            return Choice::AllFull(dial);
        }
        Choice::Ready(connection)
    }

    /// Takes the open connection with the fewest requests, however many those are.
    fn take_any(&self) -> Choice {
        self.least_busy().map_or(Choice::NoneOpen, |(connection, _)| Choice::Ready(connection))
    }

    /// Returns the open connection with the fewest requests, and how many connections are open.
    fn least_busy(&self) -> Option<(Connection, usize)> {
        let now = Instant::now();
        let mut open = self.open_connections(now);
        let count = open.len();
        let rank = |connection: &Connection| (connection.is_silent(now), connection.load());
        // The search runs backwards, so that a tie goes to the connection that was added last.
        let (index, least_busy) =
            open.iter().enumerate().rev().min_by_key(|(_, connection)| rank(connection))?;
        let connection = least_busy.share().unwrap_or_else(|| open.remove(index));
        Some((connection, count))
    }

    /// Starts adding a connection to the pool, or joins the dial that is already doing so.
    fn grow(self: &Arc<Self>, holder: Holder) -> Result<Dial, FetchError> {
        let pool = self.clone();
        let dial = async move {
            let connection = pool.connect(holder).await?;
            let mut open = pool.open.lock();
            // Each silence adds a connection, so the oldest makes room.
            if connection.is_multiplexed() && open.len() >= MAX_HTTP2_CONNECTIONS {
                open.remove(0);
            }
            open.push(connection);
            Ok(())
        };
        self.dialing.join((), || dial).map_err(|_| FetchError::Busy)
    }

    /// Opens a connection without adding it to the pool, and notes which HTTP version it speaks.
    async fn connect(&self, holder: Holder) -> Result<Connection, ConnectError> {
        let secured = self.dialer.secure_for_https(&self.authority, &self.tls, holder).await?;
        let connection = Connection::establish(secured, self.streams_each()).await?;
        self.speaks_http1.store(!connection.is_multiplexed(), Relaxed);
        Ok(connection)
    }

    /// Keeps an HTTP/1.1 connection for reuse, if there is room. An HTTP/2 connection never left
    /// the pool.
    pub(super) fn put_back(&self, connection: Connection) {
        if !connection.is_multiplexed() {
            let mut open = self.open.lock();
            if open.len() < MAX_HTTP1_IDLE {
                open.push(connection);
            }
        }
    }

    /// Removes a connection from the pool. Requests that are already using it continue.
    pub(super) fn discard(&self, slow: &Connection) {
        self.open.lock().retain(|connection| !connection.is_same(slow));
    }

    /// Empties the pool after a connection broke.
    ///
    /// Whatever broke one connection has most likely broken them all, and a connection that the
    /// server is draining still looks open. But if a broken HTTP/2 connection has already been
    /// discarded, the pooled ones are newer, and they stay.
    pub(super) fn discard_all_if_current(&self, broken: &Connection) {
        let mut open = self.open.lock();
        if !broken.is_multiplexed() || open.iter().any(|connection| connection.is_same(broken)) {
            open.clear();
        }
    }
}
