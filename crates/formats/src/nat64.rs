//! NAT64 prefixes, and the IPv6 addresses that stand for IPv4 addresses under them (RFC 6052).

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::Ipv6Net;

use crate::address::NAT64;

/// The prefix lengths of RFC 6052 §2.2, the commonest first.
const LENGTHS: [u8; 6] = [96, 64, 56, 48, 40, 32];
/// The byte that an embedded address skips, and that must be zero (RFC 6052 §2.2).
const RESERVED_BYTE: usize = 8;

/// The prefix under which a NAT64 gateway makes IPv4 hosts reachable over IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Nat64Prefix(Ipv6Net);

impl Nat64Prefix {
    /// The addresses of `ipv4only.arpa`, whose AAAA records reveal the prefix (RFC 7050 §2.2).
    pub const WELL_KNOWN_ADDRESSES: [Ipv4Addr; 2] =
        [Ipv4Addr::new(192, 0, 0, 170), Ipv4Addr::new(192, 0, 0, 171)];

    /// Returns the prefix that a DNS64 resolver has used to make `address` for `ipv4only.arpa`.
    pub fn discover(address: Ipv6Addr) -> Option<Self> {
        let prefixes = LENGTHS.into_iter().filter_map(|length| Ipv6Net::new(address, length).ok());
        prefixes.filter_map(|network| Self::new(network.trunc())).find(|prefix| {
            prefix.extract(address).is_some_and(|found| Self::WELL_KNOWN_ADDRESSES.contains(&found))
        })
    }

    fn new(network: Ipv6Net) -> Option<Self> {
        let start = network.network();
        // Under `::ffff:0:0/96`, an address would lead to this machine's own IPv4 stack.
        let is_routable =
            start.segments()[0] != 0 && !start.is_multicast() && !start.is_unicast_link_local();
        let is_valid = is_routable && start == network.addr();
        (is_valid && LENGTHS.contains(&network.prefix_len())).then_some(Self(network))
    }

    /// Returns whether this is `64:ff9b::/96`, which leads only to public IPv4 addresses.
    pub fn is_well_known(self) -> bool {
        self.0 == NAT64
    }

    /// Returns the positions of an embedded address's four bytes.
    fn positions(self) -> impl Iterator<Item = usize> {
        (usize::from(self.0.prefix_len() / 8)..16).filter(|at| *at != RESERVED_BYTE).take(4)
    }

    /// Returns the IPv6 address that stands for `address`.
    pub fn embed(self, address: Ipv4Addr) -> Ipv6Addr {
        let mut bytes = self.0.network().octets();
        for (at, byte) in self.positions().zip(address.octets()) {
            bytes[at] = byte;
        }
        bytes.into()
    }

    /// Returns the IPv4 address that `address` stands for, if it is one of this prefix's.
    pub fn extract(self, address: Ipv6Addr) -> Option<Ipv4Addr> {
        let mut bytes = [0; 4];
        for (byte, at) in bytes.iter_mut().zip(self.positions()) {
            *byte = address.octets()[at];
        }
        let embedded = bytes.into();
        (self.embed(embedded) == address).then_some(embedded)
    }
}

impl FromStr for Nat64Prefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.trim()
            .parse()
            .ok()
            .and_then(Self::new)
            .ok_or("expected a prefix such as \"64:ff9b::/96\", of length 32, 40, 48, 56, 64 or 96")
    }
}

impl fmt::Display for Nat64Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The examples are those of RFC 6052 §2.4.
    #[test]
    fn an_address_is_embedded_and_found_again_at_every_length() {
        let address = Ipv4Addr::new(192, 0, 2, 33);
        for (prefix, embedded) in [
            ("2001:db8::/32", "2001:db8:c000:221::"),
            ("2001:db8:100::/40", "2001:db8:1c0:2:21::"),
            ("2001:db8:122::/48", "2001:db8:122:c000:2:2100::"),
            ("2001:db8:122:300::/56", "2001:db8:122:3c0:0:221::"),
            ("2001:db8:122:344::/64", "2001:db8:122:344:c0:2:2100:0"),
            ("2001:db8:122:344::/96", "2001:db8:122:344::192.0.2.33"),
        ] {
            let prefix: Nat64Prefix = prefix.parse().unwrap();
            let embedded = embedded.parse().unwrap();
            assert_eq!(prefix.embed(address), embedded);
            assert_eq!(prefix.extract(embedded), Some(address));
            for known in Nat64Prefix::WELL_KNOWN_ADDRESSES {
                assert_eq!(Nat64Prefix::discover(prefix.embed(known)), Some(prefix));
            }
        }
    }

    #[test]
    fn other_addresses_and_lengths_are_no_prefix() {
        for address in ["2001:db8::1", "::ffff:192.0.0.170", "::192.0.0.170", "fe80::c000:aa"] {
            assert_eq!(Nat64Prefix::discover(address.parse().unwrap()), None, "{address}");
        }
        for text in ["64:ff9b::", "64:ff9b::/80", "64:ff9b::1/96", "10.0.0.0/32"] {
            assert!(text.parse::<Nat64Prefix>().is_err(), "{text}");
        }
    }
}
