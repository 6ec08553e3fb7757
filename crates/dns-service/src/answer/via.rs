//! How a query arrived.

use std::net::IpAddr;

use odoh_wire::{MAX_MESSAGE_SIZE, Query, Rejected};

#[derive(Clone, Copy)]
pub(crate) enum Via {
    Udp(IpAddr),
    Tcp(IpAddr),
    Tls,
    Quic,
    Https,
    /// Sealed, with room for a reply of this many bytes. The seal has its own padding.
    Oblivious(usize),
}

impl Via {
    /// As metrics name them, by [`index`](Self::index).
    pub(crate) const NAMES: [&str; 6] = ["udp", "tcp", "dot", "doq", "doh", "odoh"];

    pub(crate) fn index(self) -> usize {
        match self {
            Self::Udp(_) => 0,
            Self::Tcp(_) => 1,
            Self::Tls => 2,
            Self::Quic => 3,
            Self::Https => 4,
            Self::Oblivious(_) => 5,
        }
    }

    pub(crate) fn decode(self, packet: &[u8]) -> Result<Query, Rejected> {
        match self {
            Self::Tls | Self::Quic | Self::Https => Query::decode_encrypted(packet),
            Self::Udp(_) | Self::Tcp(_) | Self::Oblivious(_) => Query::decode(packet),
        }
    }

    /// The most bytes that a reply may have.
    pub(crate) fn limit(self, query: &Query) -> usize {
        match self {
            Self::Udp(_) => query.udp_limit(),
            Self::Oblivious(limit) => limit,
            Self::Tcp(_) | Self::Tls | Self::Quic | Self::Https => MAX_MESSAGE_SIZE,
        }
    }

    /// The sender of a plain DNS query. The other listeners have let theirs in already.
    pub(crate) fn plain_client(self) -> Option<IpAddr> {
        match self {
            Self::Udp(client) | Self::Tcp(client) => Some(client),
            Self::Tls | Self::Quic | Self::Https | Self::Oblivious(_) => None,
        }
    }
}
