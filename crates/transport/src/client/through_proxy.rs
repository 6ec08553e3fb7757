//! Connections and requests through a [`Proxy`].

use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Client;
use super::dial::Dialer;
use super::error::ProxyError;
use super::fetch::Fetch;
use super::proxy::{Credentials, Proxy};
use super::tunnel::Tunnel;
use crate::server::Response;
use crate::url::Authority;

/// The time allowed for a proxy to connect: SOCKS5's three round trips, of up to 3 s each, and the
/// proxy's own connection.
const NEGOTIATION_TIME: Duration = Duration::from_secs(12);

impl Client {
    /// Sends a request through `proxy`, on a connection of its own.
    ///
    /// Unless the proxy's URL has credentials, each call makes up new ones. Tor then gives the
    /// request a circuit of its own.
    pub async fn fetch_by_proxy(
        &self,
        proxy: &Proxy,
        fetch: &Fetch,
    ) -> Result<Response, ProxyError> {
        let credentials = proxy.credentials.clone().unwrap_or_else(Credentials::random);
        let stream = match self.dialer.proxy() {
            // The dialer's own proxy could not reach one on this machine.
            Some(outer) if !proxy.is_on_this_machine() => {
                self.dialer.dial_through(outer, &proxy.authority).await?
            }
            _ => self.dialer.dial_proxy(proxy).await?,
        };
        let connect = proxy.connect(stream, &fetch.url.authority, Some(&credentials));
        let stream =
            timeout(fetch.timeout, connect).await.map_err(|_| ProxyError::NoConnection)??;
        Tunnel::new(stream, &self.tls).fetch(fetch).await.map_err(ProxyError::Inside)
    }
}

impl Dialer {
    async fn dial_proxy(&self, proxy: &Proxy) -> Result<TcpStream, ProxyError> {
        let (stream, _) = self.dial(&proxy.authority).await.map_err(ProxyError::Unreachable)?;
        Ok(stream)
    }

    /// Opens a connection to `server` through `proxy`.
    pub(super) async fn dial_through(
        &self,
        proxy: &Proxy,
        server: &Authority,
    ) -> Result<TcpStream, ProxyError> {
        let stream = self.dial_proxy(proxy).await?;
        let connect = proxy.connect(stream, server, proxy.credentials.as_ref());
        timeout(NEGOTIATION_TIME, connect).await.unwrap_or(Err(ProxyError::NoConnection))
    }
}
