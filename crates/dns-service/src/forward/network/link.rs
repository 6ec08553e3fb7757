//! The DNS configuration of one network link.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use odoh_transport::interfaces;
use odoh_wire::{DNS_PORT, Name};

use crate::forward::address::ServerAddress;

/// The DNS configuration of one network link, as one source gives it.
#[derive(Clone, Hash)]
pub(super) struct Link {
    pub(super) resolvers: Vec<SocketAddr>,
    /// The zones that these resolvers are for, as with a VPN that takes only some names.
    pub(super) domains: Vec<Name>,
    /// A hash that tells apart two networks whose resolvers have the same address.
    network: u64,
}

impl Link {
    /// Creates a link without resolvers. `network` is anything that changes with the network.
    pub(super) fn on(network: impl Hash) -> Self {
        let mut hasher = DefaultHasher::new();
        network.hash(&mut hasher);
        Self { resolvers: Vec::new(), domains: Vec::new(), network: hasher.finish() }
    }
}

/// Parses a resolver's address, including the forms `fe80::1%wlan0` and systemd's
/// `192.0.2.1#dns.example`.
pub(super) fn address(word: &str) -> Option<SocketAddr> {
    let word = word.split('#').next()?;
    let Some((address, interface)) = word.split_once('%') else {
        return ServerAddress::try_from(word.to_owned()).ok().map(|address| address.0);
    };
    Some(match address.parse().ok()? {
        IpAddr::V4(address) => (address, DNS_PORT).into(),
        IpAddr::V6(address) => {
            SocketAddrV6::new(address, DNS_PORT, 0, interfaces::index_of(interface)?).into()
        }
    })
}
