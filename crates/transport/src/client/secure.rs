//! Opens a verified TLS session with a server, directly or through the dialer's proxy.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use odoh_fair::Holder;
use odoh_formats::Host;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::dial::{Dialer, connect_to_any};
use super::error::{ConnectError, FetchError};
use crate::tls::ClientTls;
use crate::url::Authority;

/// The least time allowed for a TLS handshake. A proxy or an accelerator nearby makes TCP seem
/// fast, and the handshake then includes its own connection: two round trips, of up to 3 s each.
const MIN_HANDSHAKE_TIME: Duration = Duration::from_secs(8);
/// The round trips allowed for a TLS handshake: two for TLS 1.2, and one for a lost packet.
const HANDSHAKE_ROUND_TRIPS: u32 = 3;
/// The most addresses of one host with which a handshake is tried. A stale or forged address may
/// accept connections, and must not hide the real one.
const MAX_HANDSHAKES: usize = 4;
/// The time after which no further address is tried. It leaves room for one handshake that stalls.
const RETRY_WINDOW: Duration = Duration::from_secs(10);

/// Stands for the server's address where only the other end of a tunnel knows it.
pub(super) const UNKNOWN_PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// A verified TLS session.
pub(super) struct Secured<S> {
    pub(super) stream: TlsStream<S>,
    pub(super) peer: SocketAddr,
    /// The time that the handshake took, which is at least one round trip.
    pub(super) round_trip: Duration,
}

/// What a TLS handshake must prove.
#[derive(Clone, Copy)]
pub(super) struct Handshake<'a> {
    pub(super) host: &'a Host,
    pub(super) tls: &'a ClientTls,
    /// If there are any, a certificate on the verified path must match one of them.
    pub(super) pins: &'a [[u8; 32]],
}

impl Handshake<'_> {
    /// Performs the handshake on `stream`, which took `connect_time` to open.
    pub(super) async fn perform<S: AsyncRead + AsyncWrite + Unpin>(
        self,
        stream: S,
        peer: SocketAddr,
        connect_time: Duration,
    ) -> Result<Secured<S>, ConnectError> {
        let name = match self.host {
            Host::Name(name) => {
                ServerName::try_from(name.to_string()).map_err(|_| FetchError::Lookup)?
            }
            Host::Address(address) => (*address).into(),
        };
        let started = Instant::now();
        let limit = MIN_HANDSHAKE_TIME.max(HANDSHAKE_ROUND_TRIPS * connect_time);
        let handshake = timeout(limit, TlsConnector::from(self.tls.config()).connect(name, stream));
        let stream = handshake.await.map_err(|_| FetchError::ConnectTimeout)?;
        let stream = stream.map_err(|error| ConnectError::from_handshake(&error))?;
        let (_, session) = stream.get_ref();
        let chain = session.peer_certificates().unwrap_or_default();
        if !self.pins.is_empty() && !self.tls.matches_pin(chain, self.pins) {
            return Err(FetchError::Certificate.into());
        }
        Ok(Secured { stream, peer, round_trip: started.elapsed() })
    }
}

impl Dialer {
    /// Opens a session for HTTPS, which takes the proxy if there is one.
    pub(super) async fn secure_for_https(
        &self,
        server: &Authority,
        tls: &ClientTls,
        holder: Holder,
    ) -> Result<Secured<TcpStream>, ConnectError> {
        let pins = self.lookup.certificate_pins(&server.host);
        let handshake = Handshake { host: &server.host, tls, pins: &pins };
        let Some(proxy) = &self.proxy else {
            return self.secure_directly(handshake, server.port, holder).await;
        };
        let stream = self.dial_through(proxy, server).await?;
        handshake.perform(stream, UNKNOWN_PEER, Duration::ZERO).await
    }

    /// Opens a session with the first address of the host that passes the handshake, and tells the
    /// [`Lookup`](super::Lookup) how that went.
    pub(super) async fn secure_directly(
        &self,
        handshake: Handshake<'_>,
        port: u16,
        holder: Holder,
    ) -> Result<Secured<TcpStream>, ConnectError> {
        let host = handshake.host;
        let mut destinations = self.destinations(host, holder).await?;
        let mut failure = None;
        let retry_until = Instant::now() + RETRY_WINDOW;
        for _ in (0..MAX_HANDSHAKES).take_while(|_| Instant::now() < retry_until) {
            let started = Instant::now();
            let (stream, reached) = match connect_to_any(&destinations, port).await {
                Ok(connected) => connected,
                Err(error) => {
                    failure.get_or_insert(error.into());
                    break;
                }
            };
            let peer = SocketAddr::new(reached.dialed, port);
            match handshake.perform(stream, peer, started.elapsed()).await {
                Ok(secured) => {
                    if let Host::Name(name) = host {
                        self.lookup.confirm(name, reached.address);
                    }
                    return Ok(secured);
                }
                Err(error) => _ = failure.get_or_insert(error),
            }
            destinations.retain(|destination| *destination != reached);
        }
        self.forget(host);
        Err(failure.unwrap_or(FetchError::Unreachable.into()))
    }
}
