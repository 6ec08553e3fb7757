//! The transport by which a query arrived, and what follows from it.

use std::net::IpAddr;

use odoh_wire::{MAX_MESSAGE_SIZE, Query, Rejected};

/// The transport by which a query arrived. All but ODoH carry the sender's address.
#[derive(Clone, Copy)]
pub(crate) enum Via {
    Udp(IpAddr),
    Tcp(IpAddr),
    Tls(IpAddr),
    Quic(IpAddr),
    Https(IpAddr),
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
            Self::Tls(_) => 2,
            Self::Quic(_) => 3,
            Self::Https(_) => 4,
            Self::Oblivious(_) => 5,
        }
    }

    /// Parses a query. A reply over DoT, DoQ or DoH may be padded (RFC 8467).
    pub(crate) fn decode(self, packet: &[u8]) -> Result<Query, Rejected> {
        match self {
            Self::Tls(_) | Self::Quic(_) | Self::Https(_) => Query::decode_encrypted(packet),
            Self::Udp(_) | Self::Tcp(_) | Self::Oblivious(_) => Query::decode(packet),
        }
    }

    /// Returns the most bytes that the reply to `query` may have.
    pub(crate) fn limit(self, query: &Query) -> usize {
        match self {
            Self::Udp(_) => query.udp_limit(),
            Self::Oblivious(limit) => limit,
            Self::Tcp(_) | Self::Tls(_) | Self::Quic(_) | Self::Https(_) => MAX_MESSAGE_SIZE,
        }
    }

    /// Returns the address of the device that asks, which a sealed query does not show.
    pub(crate) fn device(self) -> Option<IpAddr> {
        match self {
            Self::Udp(device)
            | Self::Tcp(device)
            | Self::Tls(device)
            | Self::Quic(device)
            | Self::Https(device) => Some(device.to_canonical()),
            Self::Oblivious(_) => None,
        }
    }

    /// Returns the sender of a plain DNS query, whose access is still to be checked. The encrypted
    /// listeners check access before they read a query.
    pub(crate) fn plain_client(self) -> Option<IpAddr> {
        match self {
            Self::Udp(client) | Self::Tcp(client) => Some(client),
            Self::Tls(_) | Self::Quic(_) | Self::Https(_) | Self::Oblivious(_) => None,
        }
    }
}
