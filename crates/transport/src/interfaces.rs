//! What this machine's network interfaces and routes say about the network that it is on.
//!
//! Each function asks the operating system anew, and sends no packet.

use std::collections::BTreeSet;
use std::fs;
use std::net::{Ipv4Addr, Ipv6Addr, UdpSocket};
use std::path::Path;

use if_addrs::{IfAddr, Interface, get_if_addrs};
use ipnet::Ipv6Net;

/// An address that only a default route leads to (RFC 5737).
const FAR_IPV4: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

/// An IPv6 prefix in which an interface has an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkPrefix(Ipv6Net);

impl LinkPrefix {
    /// Returns whether `address` is in the prefix.
    pub fn contains(self, address: Ipv6Addr) -> bool {
        self.0.contains(&address)
    }

    /// Returns the prefix's length in bits.
    pub fn length(self) -> u8 {
        self.0.prefix_len()
    }
}

/// Returns the prefixes of this machine's IPv6 addresses, apart from loopback and link-local ones.
pub fn ipv6_prefixes() -> BTreeSet<LinkPrefix> {
    let all = get_if_addrs().unwrap_or_default().into_iter();
    let routable = all.filter(|each| !each.is_loopback() && !each.is_link_local());
    let prefix = |interface: Interface| match interface.addr {
        IfAddr::V6(address) => {
            Some(LinkPrefix(Ipv6Net::new(address.ip, address.prefixlen).ok()?.trunc()))
        }
        IfAddr::V4(_) => None,
    };
    routable.filter_map(prefix).collect()
}

/// Returns whether this machine has a route to the IPv4 internet.
pub fn has_ipv4_route() -> bool {
    // Connecting a UDP socket only looks the route up.
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0));
    socket.and_then(|socket| socket.connect((FAR_IPV4, 1))).is_ok()
}

/// Returns the index of the interface that has this name or number, if it has an address.
pub fn index_of(interface: &str) -> Option<u32> {
    interface.parse().ok().or_else(|| match get_if_addrs() {
        Ok(all) => all.into_iter().find(|each| each.name == interface)?.index,
        // A sandbox may forbid the netlink socket that this takes on Linux.
        Err(_) => {
            let file = Path::new("/sys/class/net").join(interface).join("ifindex");
            fs::read_to_string(file).ok()?.trim().parse().ok()
        }
    })
}
