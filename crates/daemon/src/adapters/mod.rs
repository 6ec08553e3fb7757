//! The network adapters of Windows, with their DNS settings.
//!
//! The settings are read from the registry, which is the same in every language of Windows.

#[cfg(windows)]
mod system;

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};

#[cfg(windows)]
pub use system::list;

/// The registry value that holds the resolvers that were set by hand. If it is empty or missing,
/// Windows uses those that the network supplies.
pub const MANUAL_RESOLVERS_VALUE: &str = "NameServer";

/// The most addresses taken from one registry value. DHCP's option holds no more than this.
const MAX_ADDRESSES: usize = 63;

/// An address family. An adapter has separate DNS settings for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

impl Family {
    /// Returns the family of an address.
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::V4 => "IPv4",
            Self::V6 => "IPv6",
        })
    }
}

/// A network adapter, which may be disconnected, disabled or unplugged.
#[derive(Clone, Debug, Default)]
pub struct Adapter {
    /// The name that the user sees, or the GUID of an adapter that is disabled or unplugged.
    pub name: String,
    /// The settings for each address family that the adapter has.
    pub settings: Vec<DnsSettings>,
    /// The adapter's connection, if it is up.
    pub connection: Option<Connection>,
}

/// An adapter's stored DNS settings for one address family.
#[derive(Clone, Debug)]
pub struct DnsSettings {
    /// The address family.
    pub family: Family,
    /// The settings' key under `HKEY_LOCAL_MACHINE`. It is named after the adapter's GUID, so it
    /// stays the same if the adapter is renamed.
    pub key: String,
    /// The resolvers that the user, a VPN or the installer has set.
    pub manual: Vec<IpAddr>,
    /// The resolvers that the user has set for the current Wi-Fi network alone.
    pub of_profile: Vec<IpAddr>,
    /// The resolvers from DHCP. Windows stores them even while it uses others.
    pub of_dhcp: Vec<IpAddr>,
}

/// The state of an adapter that is up.
#[derive(Clone, Debug, Default)]
pub struct Connection {
    /// The resolvers that Windows says that it is using.
    pub resolvers: Vec<IpAddr>,
    /// The network's routers.
    pub gateways: Vec<IpAddr>,
    /// The cost of the adapter's routes. Windows prefers the lowest.
    pub metric: u32,
    /// The scope of the adapter's link-local IPv6 addresses.
    pub ipv6_index: u32,
}

/// Parses a registry value that lists addresses, with commas, semicolons or spaces between them.
pub fn parse_address_list(text: &str) -> Vec<IpAddr> {
    let words = text.split([',', ';', ' ']);
    let addresses = words.filter_map(|word| word.split('%').next()?.parse().ok());
    addresses.take(MAX_ADDRESSES).collect()
}

/// Parses a binary registry value that holds IPv6 addresses one after another.
pub fn parse_packed_ipv6(bytes: &[u8]) -> Vec<IpAddr> {
    let (addresses, _) = bytes.as_chunks::<16>();
    addresses.iter().take(MAX_ADDRESSES).map(|octets| Ipv6Addr::from(*octets).into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_may_have_any_separator() {
        let parsed = parse_address_list("192.0.2.1,192.0.2.2 fe80::1%7;nonsense,");
        assert_eq!(format!("{parsed:?}"), "[192.0.2.1, 192.0.2.2, fe80::1]");
        assert!(parse_address_list("").is_empty());
        assert_eq!(parse_address_list(&"::1 ".repeat(1000)).len(), MAX_ADDRESSES);
    }

    #[test]
    fn a_partial_packed_address_is_ignored() {
        let bytes = [&Ipv6Addr::LOCALHOST.octets()[..], &[0xfe, 0x80]].concat();
        assert_eq!(parse_packed_ipv6(&bytes), [Ipv6Addr::LOCALHOST]);
    }
}
