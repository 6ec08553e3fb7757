//! The pooled HTTPS client. It adds no identifying header, keeps no cookies and follows no
//! redirects.

mod connection;
mod dial;
mod error;
mod fetch;
mod pool;
mod proxy;
mod tunnel;

use std::num::NonZeroU16;
use std::sync::Arc;

use http::Method;
use quick_cache::sync::Cache;
use tokio::time::timeout;

use crate::server::Response;
use crate::tls::ClientTls;
use crate::url::Authority;
pub use dial::{Dialer, Lookup, SystemLookup};
pub use error::{FetchError, SendError, TunnelError};
pub use fetch::{ConnectedTo, Fetch};
use pool::{Checkout, Pool};
pub use proxy::{InvalidProxy, Proxy, ProxyError};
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
    requests_per_server: usize,
}

impl Client {
    /// Creates a client. Connections are opened when requests need them.
    pub fn new(dialer: Dialer, tls: ClientTls, limits: PoolLimits) -> Self {
        let requests_per_server = limits.requests_per_server.get().into();
        Self {
            dialer: Arc::new(dialer),
            tls,
            pools: Cache::new(limits.servers.get().into()),
            requests_per_server,
        }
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
    /// Certificate pins are not applied.
    pub async fn connect_tls(
        &self,
        server: &Authority,
        protocol: &[u8],
    ) -> Result<TlsStream, FetchError> {
        let (stream, _) = self.dialer.dial(server).await?;
        connection::handshake(stream, &server.host, &self.tls.for_protocol(protocol), &[]).await
    }

    /// Sends a request as [`fetch`](Self::fetch) does, but never repeats it.
    pub async fn fetch_once(&self, fetch: &Fetch) -> Result<Response, SendError> {
        self.send_once(&fetch.url.authority, fetch).await
    }

    /// Sends a request on a connection of its own, which is then closed. The server cannot use the
    /// connection to see for how long this machine stays online.
    pub async fn fetch_unpooled(&self, fetch: &Fetch) -> Result<Response, FetchError> {
        let (stream, _) = self.dialer.dial(&fetch.url.authority).await?;
        let response = Tunnel::new(stream, &self.tls).fetch(fetch).await;
        response.inspect_err(|_| self.dialer.forget(&fetch.url.authority.host))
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

    async fn send_once(&self, authority: &Authority, fetch: &Fetch) -> Result<Response, SendError> {
        let new_pool =
            || Ok(Pool::new(authority, &self.dialer, &self.tls, self.requests_per_server));
        let pool = self.pools.get_or_insert_with::<_, FetchError>(authority, new_pool)?;
        let _in_flight = pool.admit()?;
        let Checkout { mut connection, is_reused, http1_permit: _http1_permit } =
            pool.checkout().await?;
        match timeout(fetch.timeout, connection.exchange(fetch)).await {
            // If the server allows no streams, hyper queues requests without bound. So a connection
            // on which a request timed out gets no more.
            Err(_) => {
                pool.discard(&connection);
                Err(FetchError::ResponseTimeout.into())
            }
            // The server may have closed the connection while it sat in the pool.
            Ok(Err(FetchError::Broken)) if is_reused => {
                pool.discard_all_if_current(&connection);
                Err(SendError::StaleConnection)
            }
            Ok(Err(error)) => Err(error.into()),
            Ok(Ok(response)) => {
                // After `CONNECT`, an HTTP/1.1 connection may have become the tunnel.
                if fetch.method != Method::CONNECT {
                    pool.put_back(connection);
                }
                Ok(response)
            }
        }
    }
}
