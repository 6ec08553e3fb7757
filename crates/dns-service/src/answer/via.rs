//! The transport by which a query arrived, and what follows from it.

use std::net::IpAddr;

use odoh_wire::{MAX_MESSAGE_SIZE, Query, Rejected};

/// The transport by which a query arrived. Plain DNS also carries the sender's address.
#[derive(Clone, Copy)]
pub(crate) enum Via {
    Udp(IpAddr),
    Tcp(IpAddr),
    Tls,
    Quic,
    Https,
    /// Oblivious DoH, with room for a reply of this many bytes. ODoH pads the sealed message, so
    /// the reply gets no EDNS padding.
    Oblivious(usize),
}

impl Via {
    /// The values of the `transport` metric label, in the order of [`index`](Self::index).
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

    /// Parses a query. A reply over DoT, DoQ or DoH may be padded (RFC 8467).
    pub(crate) fn decode(self, packet: &[u8]) -> Result<Query, Rejected> {
        match self {
            Self::Tls | Self::Quic | Self::Https => Query::decode_encrypted(packet),
            Self::Udp(_) | Self::Tcp(_) | Self::Oblivious(_) => Query::decode(packet),
        }
    }

    /// Returns the most bytes that the reply to `query` may have.
    pub(crate) fn limit(self, query: &Query) -> usize {
        match self {
            Self::Udp(_) => query.udp_limit(),
            Self::Oblivious(limit) => limit,
            Self::Tcp(_) | Self::Tls | Self::Quic | Self::Https => MAX_MESSAGE_SIZE,
        }
    }

    /// Returns the sender of a plain DNS query, whose access is still to be checked. The encrypted
    /// listeners check access before they read a query.
    pub(crate) fn plain_client(self) -> Option<IpAddr> {
        match self {
            Self::Udp(client) | Self::Tcp(client) => Some(client),
            Self::Tls | Self::Quic | Self::Https | Self::Oblivious(_) => None,
        }
    }
}
