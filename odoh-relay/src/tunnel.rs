//! The key tunnel, in which a client fetches a target's key list in its own TLS session, without
//! showing the target its address.
//!
//! It is opened by `CONNECT`, or as a WebSocket, which web servers and CDNs can pass. Both forms have
//! the same limits, which keep the tunnel from being of use as a general proxy.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{Method, StatusCode};
use odoh_fair::{FairLimit, Holder};
use odoh_formats::Host;
use odoh_transport::client::{Client, FetchError};
use odoh_transport::rate::{PerSource, Rate};
use odoh_transport::server::{self, Request, Response};
use odoh_transport::tls::read_client_hello;
use odoh_transport::{Authority, websocket};
use tokio::io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::error::RelayError;
use crate::key_copy::KeyCopies;
use crate::proxy_status;

/// The most bytes that a tunnel carries in each direction. That is enough for a TLS handshake, one
/// request and a key list.
const MAX_BYTES: usize = 32 << 10;
/// The longest that a tunnel stays open. One fetch takes up to four round trips, of up to 3 s each.
const MAX_LIFETIME: Duration = Duration::from_secs(15);
/// The most tunnels that are open at once, which bounds the sockets and buffers that they take.
const MAX_TUNNELS: usize = 512;
/// The age from which a tunnel gives way to that of a source which has no fewer. A fetch over any
/// but the slowest links has ended by then.
const EVICT_AFTER: Duration = Duration::from_secs(3);
/// How fast one source may open tunnels. The burst is for a client that has just started, and needs
/// one tunnel for each of its targets.
const RATE_PER_SOURCE: Rate =
    Rate { burst: NonZeroU32::new(30).expect("not zero"), every: Duration::from_secs(1) };

/// Opens key tunnels, and limits their number and rate.
pub(crate) struct Tunnels {
    rate: PerSource,
    open: FairLimit,
}

impl Tunnels {
    pub(crate) fn new() -> Self {
        Self { rate: PerSource::new(RATE_PER_SOURCE), open: FairLimit::new(EVICT_AFTER) }
    }

    /// Accepts a `CONNECT` request or a WebSocket handshake for `target`, and runs the tunnel as its own task.
    ///
    /// The tunnel leads only to the address from which the relay has itself fetched the target's key
    /// list, so it cannot reach a host that is not an ODoH target.
    pub(crate) fn open(
        &self,
        request: Request,
        holder: Holder,
        target: Authority,
        copies: Arc<KeyCopies>,
        client: Arc<Client>,
    ) -> Result<Response, RelayError> {
        let is_websocket = request.method() != Method::CONNECT;
        let mut response = match is_websocket {
            true => websocket::accept(&request).ok_or(RelayError::Malformed)?,
            false => server::response(StatusCode::OK, None, Bytes::new()),
        };
        let address = copies.verified_address(&target).ok_or(RelayError::Denied)?;
        if !self.rate.take_for(holder) {
            return Err(RelayError::OverRate);
        }
        let lease = self.open.acquire(holder, MAX_TUNNELS).ok_or(FetchError::Busy)?;
        let tunnel = async move {
            let upgraded = server::tunnel(request).await?;
            let destination = Destination { target, address, copies, client };
            match is_websocket {
                true => destination.carry(websocket::server_stream(upgraded).await).await,
                false => destination.carry(upgraded).await,
            }
        };
        tokio::spawn(async move {
            tokio::select! {
                _ = timeout(MAX_LIFETIME, tunnel) => {}
                () = lease.evicted() => {}
            }
        });
        proxy_status::set_own_success(&mut response);
        Ok(response)
    }
}

/// Where one tunnel leads.
struct Destination {
    target: Authority,
    /// The address that has served the target's key list.
    address: SocketAddr,
    copies: Arc<KeyCopies>,
    client: Arc<Client>,
}

impl Destination {
    /// Connects to the target once the client has named it, and copies bytes until the tunnel ends.
    async fn carry(self, mut client_stream: impl AsyncRead + AsyncWrite + Unpin) -> Option<()> {
        let hello = read_hello_naming(&self.target.host, &mut client_stream).await?;
        // Dial the address and not the name, which might now resolve to another host.
        let verified =
            Authority { host: Host::Address(self.address.ip()), port: self.address.port() };
        let Ok((target_stream, _)) = self.client.dialer().dial(&verified).await else {
            self.copies.schedule_address_check(&self.target);
            return None;
        };
        copy_both_ways(&hello, client_stream, target_stream).await.ok()
    }
}

/// Reads the client's TLS ClientHello, and returns its bytes if its server name (SNI) is `host`.
///
/// One address may serve many sites, and the tunnel must reach none but the target.
async fn read_hello_naming(host: &Host, stream: &mut (impl AsyncRead + Unpin)) -> Option<Vec<u8>> {
    let (hello, server_name) = read_client_hello(stream, MAX_BYTES).await?;
    let names_host = match host {
        Host::Name(name) => server_name.is_some_and(|sent| name.eq_ignore_ascii_case(&sent)),
        // A client sends no server name when it connects to an IP address.
        Host::Address(_) => server_name.is_none(),
    };
    names_host.then_some(hello)
}

/// Sends `hello` to the target, and then copies up to [`MAX_BYTES`] in each direction.
async fn copy_both_ways(
    hello: &[u8],
    client: impl AsyncRead + AsyncWrite,
    target: TcpStream,
) -> io::Result<()> {
    let (from_client, mut to_client) = io::split(client);
    let (from_target, mut to_target) = target.into_split();
    let upstream = async {
        io::copy(&mut hello.chain(from_client).take(MAX_BYTES as u64), &mut to_target).await?;
        to_target.shutdown().await?;
        // The response may still be on its way, so only the other direction ends the tunnel.
        std::future::pending::<io::Result<()>>().await
    };
    let downstream = async {
        io::copy(&mut from_target.take(MAX_BYTES as u64), &mut to_client).await?;
        to_client.shutdown().await
    };
    tokio::select! {
        ended = upstream => ended,
        ended = downstream => ended,
    }
}
