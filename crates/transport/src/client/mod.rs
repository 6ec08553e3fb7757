//! The pooled HTTPS client. It adds no identifying header, keeps no cookies and follows no
//! redirects.

mod connection;
mod dial;
mod error;
mod fetch;
mod liveness;
mod pool;
mod proxy;
mod secure;
mod system_lookup;
mod through_proxy;
mod tunnel;

use std::num::NonZeroU16;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::Method;
use odoh_fair::Holder;
use quick_cache::sync::Cache;
use tokio::time::{Instant, timeout, timeout_at};

use crate::server::Response;
use crate::tls::ClientTls;
use crate::url::Authority;
use connection::{ASSUMED_STREAMS, Connection};
pub use dial::{Dialer, Lookup};
pub use error::{ConnectError, FetchError, ProxyError, SendError, TunnelError};
pub use fetch::{ConnectedTo, Fetch};
use liveness::MIN_PING_TIME;
use pool::{Checkout, Pool, PoolSettings};
pub use proxy::{InvalidProxy, Proxy};
use secure::Handshake;
pub(crate) use system_lookup::addresses_in_hosts_file;
pub use system_lookup::{AbsoluteLookup, SystemLookup};
pub use tunnel::{Tunnel, TunnelResponse};

/// The client side of a TLS connection over TCP, as [`Client::connect_tls`] returns it.
pub type TlsStream = tokio_rustls::client::TlsStream<tokio::net::TcpStream>;

/// Bounds on a [`Client`]'s connection pools.
#[derive(Clone, Copy, Debug)]
pub struct PoolLimits {
    /// The most servers to which connections are kept. Beyond it, the pool of a rarely used server
    /// is dropped.
    pub servers: NonZeroU16,
    /// The most requests in flight to one server, so that a slow server holds up only its own
    /// requests.
    pub requests_per_server: NonZeroU16,
}

impl Default for PoolLimits {
    fn default() -> Self {
        const {
            Self {
                // There are about 150 public targets.
                servers: NonZeroU16::new(512).expect("not zero"),
                requests_per_server: NonZeroU16::new(1_024).expect("not zero"),
            }
        }
    }
}

/// An HTTPS client with a pool of connections for each server.
pub struct Client {
    dialer: Arc<Dialer>,
    tls: ClientTls,
    pools: Cache<Authority, Arc<Pool>>,
    settings: PoolSettings,
}

impl Client {
    /// Creates a client. Connections are opened when requests need them.
    pub fn new(dialer: Dialer, tls: ClientTls, limits: PoolLimits) -> Self {
        let settings = PoolSettings {
            max_requests: limits.requests_per_server.get().into(),
            max_idle: Duration::MAX,
            evict_after: Duration::MAX,
        };
        Self {
            dialer: Arc::new(dialer),
            tls,
            pools: Cache::new(limits.servers.get().into()),
            settings,
        }
    }

    /// Makes the client replace a connection that has been idle for `max_idle`. A NAT may have
    /// forgotten it, and finding that out takes longer than connecting.
    pub fn with_max_idle(mut self, max_idle: Duration) -> Self {
        self.settings.max_idle = max_idle;
        self
    }

    /// Lets a request to a full server evict one that is `evict_after` old, even if that is from
    /// the same [holder](Fetch::holder). Otherwise only a holder that has more gives way.
    pub fn with_eviction_after(mut self, evict_after: Duration) -> Self {
        self.settings.evict_after = evict_after;
        self
    }

    /// Waits until there is a connection to `server`, and returns its round trip, or zero if that
    /// is not known.
    ///
    /// Requests connect by themselves. Calling this first gives a more exact error, and keeps the
    /// handshakes out of a request's time.
    pub async fn connect(&self, server: &Authority) -> Result<Duration, ConnectError> {
        self.pool(server)?.make_ready(Holder::LOCAL).await
    }

    /// Makes the next request to `server` take a new connection. Requests in flight continue.
    pub fn disconnect(&self, server: &Authority) {
        self.pools.remove(server);
    }

    /// Returns the dialer that opens this client's connections.
    pub fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    /// Returns whether the client has a pool for `server`, even one without an open connection.
    pub fn has_pool_for(&self, server: &Authority) -> bool {
        self.pools.contains_key(server)
    }

    /// Sends a request over a pooled connection, and reads the whole response.
    ///
    /// If a reused connection breaks before the response, the request is sent once more. It must
    /// therefore be safe to repeat.
    pub async fn fetch(&self, fetch: &Fetch) -> Result<Response, FetchError> {
        self.send_to(&fetch.url.authority, fetch).await
    }

    /// Opens a verified TLS connection outside the pool, for an ALPN `protocol` other than HTTP.
    /// Neither certificate pins nor the proxy are applied.
    pub async fn connect_tls(
        &self,
        server: &Authority,
        protocol: &[u8],
    ) -> Result<TlsStream, FetchError> {
        let tls = self.tls.for_protocol(protocol);
        let handshake = Handshake { host: &server.host, tls: &tls, pins: &[] };
        Ok(self.dialer.secure_directly(handshake, server.port, Holder::LOCAL).await?.stream)
    }

    /// Sends a request as [`fetch`](Self::fetch) does, but never repeats it.
    pub async fn fetch_once(&self, fetch: &Fetch) -> Result<Response, SendError> {
        self.send_once(&fetch.url.authority, fetch).await
    }

    /// Sends a request on a connection of its own, which is then closed. The server cannot use the
    /// connection to see for how long this machine stays online.
    pub async fn fetch_unpooled(&self, fetch: &Fetch) -> Result<Response, FetchError> {
        self.fetch_unpooled_with(&self.tls, fetch).await
    }

    async fn fetch_unpooled_with(
        &self,
        tls: &ClientTls,
        fetch: &Fetch,
    ) -> Result<Response, FetchError> {
        let secured = self.dialer.secure_for_https(&fetch.url.authority, tls, fetch.holder).await?;
        let mut connection = Connection::establish(secured, ASSUMED_STREAMS).await?;
        let response = timeout(fetch.timeout, connection.exchange(fetch)).await;
        response.unwrap_or(Err(FetchError::ResponseTimeout))
    }

    /// Sends a request to `authority`, which for `CONNECT` is the proxy and not the URL's host.
    async fn send_to(&self, authority: &Authority, fetch: &Fetch) -> Result<Response, FetchError> {
        let mut may_retry = true;
        loop {
            match self.send_once(authority, fetch).await {
                Err(SendError::StaleConnection) if may_retry => may_retry = false,
                outcome => return Ok(outcome?),
            }
        }
    }

    fn pool(&self, server: &Authority) -> Result<Arc<Pool>, FetchError> {
        self.pools.get_or_insert_with(server, || {
            Ok(Pool::new(server, &self.dialer, &self.tls, self.settings))
        })
    }

    async fn send_once(&self, authority: &Authority, fetch: &Fetch) -> Result<Response, SendError> {
        let pool = self.pool(authority)?;
        let in_flight = pool.admit(fetch.holder)?;
        tokio::select! {
            biased;
            outcome = send_admitted(&pool, fetch) => outcome,
            () = in_flight.evicted() => Err(FetchError::Busy.into()),
        }
    }
}

/// Sends a request that its pool has admitted, and then keeps or discards the connection.
async fn send_admitted(pool: &Arc<Pool>, fetch: &Fetch) -> Result<Response, SendError> {
    let Checkout { mut connection, lane } = pool.checkout(fetch.holder).await?;
    let may_be_stale = connection.may_be_stale();
    let outcome = tokio::select! {
        biased;
        outcome = exchange_while_alive(pool, &mut connection, fetch) => outcome,
        () = lane.evicted() => Err(FetchError::Busy),
    };
    match outcome {
        // If the server allows no streams, hyper queues requests without bound. So a connection on
        // which a request timed out gets no more.
        Err(FetchError::ResponseTimeout) => {
            pool.discard(&connection);
            Err(FetchError::ResponseTimeout.into())
        }
        // The server may have closed the connection while it sat in the pool.
        Err(FetchError::Broken) if may_be_stale => {
            pool.discard_all_if_current(&connection);
            Err(SendError::StaleConnection)
        }
        Err(error) => Err(error.into()),
        Ok(response) => {
            // After `CONNECT`, an HTTP/1.1 connection may have become the tunnel.
            if fetch.method != Method::CONNECT {
                pool.put_back(connection);
            }
            Ok(response)
        }
    }
}

/// Sends a request and waits for the response, until the time is up or the connection proves dead.
async fn exchange_while_alive(
    pool: &Arc<Pool>,
    connection: &mut Connection,
    fetch: &Fetch,
) -> Result<Response, FetchError> {
    let sent_at = Instant::now();
    let liveness = connection.liveness().clone();
    let has_pings = connection.is_multiplexed();
    let mut exchange = pin!(connection.exchange(fetch));
    // Most responses come before any silence, and so cost only one timer.
    let latest = sent_at + fetch.timeout.min(MIN_PING_TIME);
    let unwatched_until = liveness.silent_at().map_or(latest, |silent_at| silent_at.min(latest));
    if let Ok(outcome) = timeout_at(unwatched_until, &mut exchange).await {
        return outcome;
    }
    tokio::select! {
        biased;
        outcome = timeout(fetch.timeout.saturating_sub(sent_at.elapsed()), exchange) => {
            outcome.unwrap_or(Err(FetchError::ResponseTimeout))
        }
        () = Box::pin(pool.until_dead(&liveness, fetch.holder)), if has_pings => Err(FetchError::Broken),
    }
}
