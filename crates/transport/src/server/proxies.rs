//! A client's address, as told by a proxy in front.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use odoh_formats::Network;
use ppp::{HeaderResult, v1, v2};
use serde::Deserialize;
use tokio::io::{AsyncRead, AsyncReadExt};

/// The longest text header, by the PROXY protocol's specification.
const MAX_TEXT_HEADER: usize = 107;
/// Room for the extensions that load balancers add to a binary one.
const MAX_BINARY_HEADER: usize = 2_048;

/// `[proxy]`. A proxy is believed only about the one thing that it is listed for: one that merely
/// passes TCP on would let any client write its own `X-Forwarded-For`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Proxies {
    /// Connections from here must begin with a PROXY protocol header.
    protocol_networks: Vec<Network>,
    forwarded_for_networks: Vec<Network>,
}

impl Proxies {
    /// Reads the PROXY protocol header, if this peer has to send one. `None` if it does not.
    pub(super) async fn peer_of(
        &self,
        stream: &mut (impl AsyncRead + Unpin),
        peer: SocketAddr,
    ) -> Option<SocketAddr> {
        if !self.protocol_networks.iter().any(|network| network.contains(peer.ip())) {
            return Some(peer);
        }
        Some(match HeaderResult::parse(&read_header(stream).await?) {
            HeaderResult::V1(header) => match header.ok()?.addresses {
                v1::Addresses::Tcp4(ends) => (ends.source_address, ends.source_port).into(),
                v1::Addresses::Tcp6(ends) => (ends.source_address, ends.source_port).into(),
                v1::Addresses::Unknown => peer,
            },
            HeaderResult::V2(header) => {
                match header.ok().map(|header| (header.command, header.addresses))? {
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

    pub(super) fn forwards_for_others(&self, address: IpAddr) -> bool {
        self.forwarded_for_networks.iter().any(|network| network.contains(address))
    }

    /// Each proxy adds its own peer on the right. All to the left of the first stranger is hearsay.
    /// `None` if a proxy has added something that is no address.
    pub(super) fn client_of(&self, headers: &HeaderMap, peer: SocketAddr) -> Option<SocketAddr> {
        let lines = headers.get_all("x-forwarded-for").into_iter().rev();
        let mut claims = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
        let mut client = peer;
        while self.forwards_for_others(client.ip())
            && let Some(claim) = claims.next()
        {
            let claim = str::from_utf8(claim).ok()?.trim();
            client =
                claim.parse().or_else(|_| claim.parse().map(|ip: IpAddr| (ip, 0).into())).ok()?;
        }
        Some(client)
    }
}

/// Reads the header and not a byte more.
async fn read_header(stream: &mut (impl AsyncRead + Unpin)) -> Option<Vec<u8>> {
    let mut header = vec![0; v2::PROTOCOL_PREFIX.len() + 2];
    stream.read_exact(&mut header).await.ok()?;
    if header.starts_with(v2::PROTOCOL_PREFIX) {
        let length = stream
            .read_u16()
            .await
            .ok()
            .filter(|length| usize::from(*length) <= MAX_BINARY_HEADER)?;
        header.extend(length.to_be_bytes());
        stream.take(length.into()).read_to_end(&mut header).await.ok()?;
        return Some(header);
    }
    while header.starts_with(b"PROXY ")
        && !header.ends_with(b"\n")
        && header.len() < MAX_TEXT_HEADER
    {
        header.push(stream.read_u8().await.ok()?);
    }
    Some(header)
}
