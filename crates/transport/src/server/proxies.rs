//! Finds a client's address behind a reverse proxy, from the PROXY protocol or `X-Forwarded-For`.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use odoh_formats::Network;
use ppp::{HeaderResult, v1, v2};
use serde::Deserialize;
use tokio::io::{AsyncRead, AsyncReadExt};

/// The longest version 1 (text) header that the PROXY protocol's specification allows.
const MAX_V1_HEADER: usize = 107;
/// The limit on the variable part of a version 2 (binary) header. It has room for the extensions
/// that load balancers add.
const MAX_V2_PAYLOAD: usize = 2_048;

/// The `[proxy]` section: the reverse proxies that are trusted to report a client's address.
///
/// A proxy is trusted only for the mechanism that it is listed under. One that merely passes TCP on
/// would let any client write its own `X-Forwarded-For`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Proxies {
    /// Connections from these networks must begin with a PROXY protocol header.
    protocol_networks: Vec<Network>,
    /// `X-Forwarded-For` is trusted in requests from these networks.
    forwarded_for_networks: Vec<Network>,
}

impl Proxies {
    /// Returns the client's address for a connection: the one in the PROXY protocol header if
    /// `peer` must send one, and otherwise `peer`. Returns `None` if a required header is missing
    /// or invalid.
    pub(super) async fn client_of_connection(
        &self,
        stream: &mut (impl AsyncRead + Unpin),
        peer: SocketAddr,
    ) -> Option<SocketAddr> {
        if !self.protocol_networks.iter().any(|network| network.contains(peer.ip())) {
            return Some(peer);
        }
        // A header without TCP/IP addresses, such as that of a health check, stands for the proxy.
        Some(match HeaderResult::parse(&read_header(stream).await?) {
            HeaderResult::V1(header) => match header.ok()?.addresses {
                v1::Addresses::Tcp4(ends) => (ends.source_address, ends.source_port).into(),
                v1::Addresses::Tcp6(ends) => (ends.source_address, ends.source_port).into(),
                v1::Addresses::Unknown => peer,
            },
            HeaderResult::V2(header) => {
                let header = header.ok()?;
                match (header.command, header.addresses) {
                    (v2::Command::Proxy, v2::Addresses::IPv4(ends)) => {
                        (ends.source_address, ends.source_port).into()
                    }
                    (v2::Command::Proxy, v2::Addresses::IPv6(ends)) => {
                        (ends.source_address, ends.source_port).into()
                    }
                    _ => peer,
                }
            }
        })
    }

    /// Returns whether `address` is a proxy whose `X-Forwarded-For` is trusted.
    pub(super) fn trusts_forwarded_for(&self, address: IpAddr) -> bool {
        self.forwarded_for_networks.iter().any(|network| network.contains(address))
    }

    /// Returns the client's address for a request, or `None` if a trusted proxy added an entry to
    /// `X-Forwarded-For` that is not an address.
    ///
    /// Each proxy appends its own peer, so the header is read from the right. The first address
    /// that is not a trusted proxy is the client, who could have forged everything to the left of
    /// it.
    pub(super) fn client_of_request(
        &self,
        headers: &HeaderMap,
        peer: SocketAddr,
    ) -> Option<SocketAddr> {
        let lines = headers.get_all("x-forwarded-for").into_iter().rev();
        let mut entries = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
        let mut client = peer;
        while self.trusts_forwarded_for(client.ip())
            && let Some(entry) = entries.next()
        {
            client = parse_forwarded_address(entry)?;
        }
        Some(client)
    }
}

/// Parses one entry of `X-Forwarded-For`: an address with or without a port.
fn parse_forwarded_address(entry: &[u8]) -> Option<SocketAddr> {
    let text = str::from_utf8(entry).ok()?.trim();
    match text.parse() {
        Ok(address) => Some(address),
        Err(_) => Some(SocketAddr::new(text.parse().ok()?, 0)),
    }
}

/// Reads a PROXY protocol header and not a byte more, because what follows belongs to TLS or HTTP.
async fn read_header(stream: &mut (impl AsyncRead + Unpin)) -> Option<Vec<u8>> {
    // These 14 bytes end just before the length in version 2, and every version 1 header is longer.
    let mut header = vec![0; v2::PROTOCOL_PREFIX.len() + 2];
    stream.read_exact(&mut header).await.ok()?;
    if header.starts_with(v2::PROTOCOL_PREFIX) {
        let length = stream.read_u16().await.ok()?;
        if usize::from(length) > MAX_V2_PAYLOAD {
            return None;
        }
        header.extend(length.to_be_bytes());
        stream.take(length.into()).read_to_end(&mut header).await.ok()?;
        return Some(header);
    }
    // Version 1 gives no length, so it is read byte by byte up to the end of the line.
    while header.starts_with(b"PROXY ") && !header.ends_with(b"\n") && header.len() < MAX_V1_HEADER
    {
        header.push(stream.read_u8().await.ok()?);
    }
    Some(header)
}
