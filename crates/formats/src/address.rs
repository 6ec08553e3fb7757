//! Classification of IP addresses, following IANA's special-purpose address registries.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use serde::Deserialize;

/// The scope in which an IP address is reachable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AddressClass {
    /// Reachable on the public internet.
    Public,
    /// An address of this machine: `127.0.0.0/8` or `::1`.
    Loopback,
    /// Routed inside one site only: private, shared, documentation and benchmark ranges.
    Private,
    /// Never a server's address: unspecified, link-local, multicast, reserved, or an IPv6 address
    /// that embeds a non-public IPv4 address.
    Special,
}

use AddressClass::{Loopback, Private, Public, Special};

const fn v4(a: u8, b: u8, c: u8, prefix: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, 0), prefix)
}

const fn v6(a: u16, b: u16, prefix: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(a, b, 0, 0, 0, 0, 0, 0), prefix)
}

/// The non-public IPv4 ranges. An address outside all of them is public.
const IPV4_RANGES: &[(Ipv4Net, AddressClass)] = &[
    (v4(0, 0, 0, 8), Special),
    (v4(10, 0, 0, 8), Private),
    (v4(100, 64, 0, 10), Private),
    (v4(127, 0, 0, 8), Loopback),
    (v4(169, 254, 0, 16), Special),
    (v4(172, 16, 0, 12), Private),
    (v4(192, 0, 0, 24), Special),
    (v4(192, 0, 2, 24), Private),
    (v4(192, 88, 99, 24), Special),
    (v4(192, 168, 0, 16), Private),
    (v4(198, 18, 0, 15), Private),
    (v4(198, 51, 100, 24), Private),
    (v4(203, 0, 113, 24), Private),
    (v4(224, 0, 0, 3), Special),
];

/// The IPv6 ranges. The first match applies, and an address outside all of them is special.
const IPV6_RANGES: &[(Ipv6Net, AddressClass)] = &[
    (v6(0xfc00, 0, 7), Private),
    (v6(0xfec0, 0, 10), Private),
    (v6(0x2001, 0xdb8, 32), Private),
    (v6(0x3fff, 0, 20), Private),
    // The IETF's range, `2001::/23`, contains two public anycast services: AMT and AS112.
    (v6(0x2001, 3, 32), Public),
    (Ipv6Net::new_assert(Ipv6Addr::new(0x2001, 4, 0x112, 0, 0, 0, 0, 0), 48), Public),
    (v6(0x2001, 0, 23), Special),
    (v6(0x2000, 0, 3), Public),
];

/// The well-known NAT64 prefix (RFC 6052). The last 32 bits are an IPv4 address.
pub(crate) const NAT64: Ipv6Net = v6(0x64, 0xff9b, 96);
/// The 6to4 prefix (RFC 3056). The next 32 bits are an IPv4 address.
const SIX_TO_FOUR: Ipv6Net = v6(0x2002, 0, 16);

impl AddressClass {
    /// Returns the class of `address`. An IPv4-mapped address is [`AddressClass::Special`], so
    /// convert a peer's address with [`IpAddr::to_canonical`] first.
    pub fn of(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::of_v4(address),
            IpAddr::V6(address) => Self::of_v6(address),
        }
    }

    fn of_v4(address: Ipv4Addr) -> Self {
        match IPV4_RANGES.iter().find(|(net, _)| net.contains(&address)) {
            Some(&(_, class)) => class,
            None => Public,
        }
    }

    fn of_v6(address: Ipv6Addr) -> Self {
        let embedded_class = |shift: u32| {
            let embedded = Ipv4Addr::from((address.to_bits() >> shift) as u32);
            if Self::of_v4(embedded) == Public { Public } else { Special }
        };
        if address.is_loopback() {
            Loopback
        } else if NAT64.contains(&address) {
            embedded_class(0)
        } else if SIX_TO_FOUR.contains(&address) {
            embedded_class(80)
        } else {
            match IPV6_RANGES.iter().find(|(net, _)| net.contains(&address)) {
                Some(&(_, class)) => class,
                None => Special,
            }
        }
    }
}

/// A network in a configuration file: a prefix, or a single address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Network(IpNet);

impl Network {
    /// Returns whether the network contains `address`. An IPv4-mapped address is treated as its
    /// IPv4 address.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }

    /// Returns whether `other` contains the same addresses, however its host bits are written.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.0.trunc() == other.0.trunc()
    }

    /// Returns the number of leading bits that the network's addresses have in common.
    pub fn prefix_length(&self) -> u8 {
        self.0.prefix_len()
    }
}

impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| "expected a network such as \"10.0.0.0/8\", or an address")
    }
}

impl TryFrom<String> for Network {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_get_the_class_of_their_range() {
        let cases = [
            (Public, "1.1.1.1 100.128.0.0 172.32.0.1 223.255.255.255 2001:500:2::c 2606:4700::1"),
            (Public, "64:ff9b::8.8.8.8 2002:808:808::1 2001:4:112::1"),
            (Loopback, "127.0.0.1 127.255.0.9 ::1"),
            (Private, "10.0.0.1 100.64.0.1 172.31.255.255 192.168.1.1 198.19.0.1 203.0.113.7"),
            (Private, "192.0.2.1 198.51.100.1 fd00::1 fec0::1 2001:db8::1 3fff::1"),
            (Special, "0.0.0.0 0.1.2.3 169.254.1.1 192.0.0.8 224.0.0.1 240.0.0.1 255.255.255.255"),
            (Special, ":: fe80::1 ff02::1 100::1 2001::1 ::10.0.0.1 ::ffff:8.8.8.8 5f00::1"),
            (Special, "64:ff9b::10.0.0.1 64:ff9b::127.0.0.1 64:ff9b:1::1 2002:a00:1::1"),
        ];
        for (class, addresses) in cases {
            for address in addresses.split(' ') {
                assert_eq!(AddressClass::of(address.parse().unwrap()), class, "{address}");
            }
        }
    }

    #[test]
    fn a_network_may_be_one_address_and_matches_its_ipv4_mapped_form() {
        let network: Network = "10.1.2.3".parse().unwrap();
        assert!(network.contains("::ffff:10.1.2.3".parse().unwrap()));
        assert!(!network.contains("10.1.2.4".parse().unwrap()));
    }
}
