//! Resolves a host and opens a TCP connection to it.
//!
//! A name is resolved once for each connection, and the guard checks the very addresses that are
//! then dialed. DNS rebinding therefore cannot get an address past the guard.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use odoh_fair::Holder;
use odoh_formats::{Host, Nat64Prefix};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::error::FetchError;
use super::proxy::Proxy;
use crate::url::Authority;

/// The time allowed for resolving a host name. It is long enough for a resolver to retry once.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(6);
/// The head start that each connection attempt has over the next (RFC 8305 §5).
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// The time allowed for the TCP handshake, before which no round trip is known. It is long enough
/// for two lost SYNs, or for a round trip of 3 s.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// The most addresses that are tried for one host, so that a name with many addresses cannot turn
/// the client into a scanner.
const MAX_ADDRESSES: usize = 8;

/// Resolves host names for a [`Dialer`].
pub trait Lookup: Send + Sync {
    /// Returns the addresses of `name`. The list is empty if it has none or the look-up failed.
    fn addresses<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Vec<IpAddr>>;

    /// Returns the addresses of `name`, and counts the look-up toward the share of `holder`.
    fn addresses_for<'a>(&'a self, name: &'a str, _holder: Holder) -> BoxFuture<'a, Vec<IpAddr>> {
        self.addresses(name)
    }

    /// Reports that connecting to the addresses last returned for a name has failed, so that a
    /// cache can drop them.
    fn forget(&self, _name: &str) {}

    /// Reports that a TLS handshake has proved `address` to be one of the host's.
    fn confirm(&self, _name: &str, _address: IpAddr) {}

    /// Returns the network's NAT64 prefix. If there is one, IPv4 addresses are dialed through it
    /// too.
    fn nat64_prefix(&self) -> BoxFuture<'_, Option<Nat64Prefix>> {
        Box::pin(async { None })
    }

    /// Returns the certificate pins of a host. If there are any, its verified path must hold a
    /// certificate whose signed part (`TBSCertificate`) has one of these SHA-256 digests.
    fn certificate_pins(&self, _host: &Host) -> Vec<[u8; 32]> {
        Vec::new()
    }
}

/// Opens TCP connections to hosts, subject to a guard on their addresses.
pub struct Dialer {
    /// Fixed addresses, which take the place of a look-up.
    pinned: HashMap<Host, Vec<IpAddr>>,
    pub(super) lookup: Arc<dyn Lookup>,
    /// Returns whether an address may be connected to.
    guard: Box<dyn Fn(IpAddr) -> bool + Send + Sync>,
    pub(super) proxy: Option<Proxy>,
}

/// An address of a host, and the address that is dialed for it. They differ through NAT64.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Destination {
    pub(super) address: IpAddr,
    pub(super) dialed: IpAddr,
}

impl Dialer {
    /// Creates a dialer that may connect to any address. Hosts in `pinned` use the addresses given
    /// there, and other names are resolved through `lookup`.
    pub fn new(pinned: HashMap<Host, Vec<IpAddr>>, lookup: Arc<dyn Lookup>) -> Self {
        Self { pinned, lookup, guard: Box::new(|_| true), proxy: None }
    }

    /// Makes a [`Client`](super::Client) send all its HTTPS through `proxy`, which then resolves
    /// the servers' names.
    pub fn proxied(self, proxy: Option<Proxy>) -> Self {
        Self { proxy, ..self }
    }

    /// Returns the proxy that HTTPS goes through.
    pub fn proxy(&self) -> Option<&Proxy> {
        self.proxy.as_ref()
    }

    /// Restricts the dialer to addresses for which `guard` returns `true`. The guard applies to
    /// pinned, literal and resolved addresses alike.
    pub fn guarded(self, guard: impl Fn(IpAddr) -> bool + Send + Sync + 'static) -> Self {
        Self { guard: Box::new(guard), ..self }
    }

    /// Returns the addresses that [`dial`](Self::dial) would try, in order. IPv6 and IPv4
    /// alternate, starting with IPv6 (RFC 8305 §4).
    pub async fn addresses(&self, host: &Host) -> Result<Vec<IpAddr>, FetchError> {
        self.addresses_for(host, Holder::LOCAL).await
    }

    async fn addresses_for(&self, host: &Host, holder: Holder) -> Result<Vec<IpAddr>, FetchError> {
        let found = match (self.pinned.get(host), host) {
            (Some(pinned), _) => pinned.clone(),
            (None, Host::Address(address)) => vec![*address],
            (None, Host::Name(name)) => {
                let found = timeout(LOOKUP_TIMEOUT, self.lookup.addresses_for(name, holder)).await;
                found.map_err(|_| FetchError::LookupTimeout)?
            }
        };
        if found.is_empty() {
            return Err(FetchError::Lookup);
        }
        let allowed = found.into_iter().filter(|address| (self.guard)(*address));
        let (v6, v4): (Vec<_>, Vec<_>) = allowed.partition(IpAddr::is_ipv6);
        let interleaved = (0..MAX_ADDRESSES).flat_map(|index| [v6.get(index), v4.get(index)]);
        let ordered: Vec<_> = interleaved.flatten().copied().take(MAX_ADDRESSES).collect();
        if ordered.is_empty() { Err(FetchError::Prohibited) } else { Ok(ordered) }
    }

    /// Returns the host's addresses, each IPv4 address preceded by its NAT64 form if it has one.
    pub(super) async fn destinations(
        &self,
        host: &Host,
        holder: Holder,
    ) -> Result<Vec<Destination>, FetchError> {
        let addresses = self.addresses_for(host, holder).await?;
        let remote_v4 = |address: IpAddr| match address {
            IpAddr::V4(address) if !address.is_loopback() => Some(address),
            _ => None,
        };
        let prefix = match addresses.iter().copied().find_map(remote_v4) {
            Some(_) => self.lookup.nat64_prefix().await,
            None => None,
        };
        let forms = |address| {
            let translated = prefix.zip(remote_v4(address));
            let translated = translated.map(|(prefix, v4)| IpAddr::V6(prefix.embed(v4)));
            let allowed = translated.filter(|translated| (self.guard)(*translated));
            allowed.into_iter().chain([address]).map(move |dialed| Destination { address, dialed })
        };
        Ok(addresses.into_iter().flat_map(forms).collect())
    }

    /// Opens a TCP connection without TLS and without the proxy, and also returns the address that
    /// accepted it.
    pub async fn dial(&self, authority: &Authority) -> Result<(TcpStream, SocketAddr), FetchError> {
        let destinations = self.destinations(&authority.host, Holder::LOCAL).await?;
        let connected = connect_to_any(&destinations, authority.port).await;
        let (stream, reached) = connected.inspect_err(|_| self.forget(&authority.host))?;
        Ok((stream, SocketAddr::new(reached.dialed, authority.port)))
    }

    /// Tells the [`Lookup`] that the addresses of `host` did not work.
    pub(super) fn forget(&self, host: &Host) {
        if let Host::Name(name) = host {
            self.lookup.forget(name);
        }
    }
}

/// Returns a TCP connection to the destination that accepts one first.
pub(super) async fn connect_to_any(
    destinations: &[Destination],
    port: u16,
) -> Result<(TcpStream, Destination), FetchError> {
    let connected = timeout(CONNECT_TIMEOUT, happy_eyeballs(destinations, port)).await;
    connected.unwrap_or(Err(FetchError::ConnectTimeout))
}

/// Starts staggered connection attempts, and returns the first that succeeds (RFC 8305).
async fn happy_eyeballs(
    destinations: &[Destination],
    port: u16,
) -> Result<(TcpStream, Destination), FetchError> {
    let mut destinations = destinations.iter().copied();
    let attempt = |destination: Destination| async move {
        TcpStream::connect((destination.dialed, port)).await.map(|stream| (stream, destination))
    };
    let mut attempts = FuturesUnordered::new();
    let mut failure = FetchError::Unreachable;
    loop {
        if let Some(destination) = destinations.next() {
            attempts.push(attempt(destination));
        }
        match timeout(ATTEMPT_DELAY, attempts.next()).await {
            Ok(Some(Ok((stream, destination)))) => {
                let _ = stream.set_nodelay(true);
                return Ok((stream, destination));
            }
            // "Unreachable" often means only that this machine lacks an address family, so the first
            // error of any other kind is the one to report.
            Ok(Some(Err(error))) if failure == FetchError::Unreachable => {
                failure = FetchError::from_connect(&error);
            }
            // Every address has been tried, and has failed.
            Ok(None) => return Err(failure),
            // An attempt has failed or used up its head start, so the next one begins.
            Ok(Some(Err(_))) | Err(_) => {}
        }
    }
}
