//! The plain DNS part of the `[access]` section.

use std::net::IpAddr;

use http::HeaderMap;
use odoh_formats::{AddressClass, Network};
use odoh_transport::server::{Admission, Refusal};
use serde::Deserialize;

/// The plain DNS part of the `[access]` section: which networks may send queries.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Access {
    /// The networks that may use plain DNS. The default is loopback, private and link-local
    /// addresses, so that no daemon is an open resolver by default.
    dns_networks: Option<Vec<Network>>,
}

impl Admission for Access {
    fn admit(&self, _: &HeaderMap, client: IpAddr) -> Result<(), Refusal> {
        self.allows_dns(client).then_some(()).ok_or(Refusal::Forbidden)
    }
}

impl Access {
    /// Creates the section from its one key, for a daemon whose `[access]` has further keys. `None`
    /// selects the default networks.
    pub fn new(dns_networks: Option<Vec<Network>>) -> Self {
        Self { dns_networks }
    }

    pub(crate) fn allows_dns(&self, client: IpAddr) -> bool {
        match &self.dns_networks {
            Some(networks) => networks.iter().any(|network| network.contains(client)),
            None => match client.to_canonical() {
                IpAddr::V4(client) if client.is_link_local() => true,
                IpAddr::V6(client) if client.is_unicast_link_local() => true,
                // Other special addresses are refused: a Teredo or NAT64 address can be anyone's.
                client => matches!(
                    AddressClass::of(client),
                    AddressClass::Loopback | AddressClass::Private
                ),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn by_default_only_local_addresses_are_served() {
        let served = |addresses: &str| {
            addresses
                .split(' ')
                .filter(|client| Access::default().allows_dns(client.parse().unwrap()))
                .count()
        };
        assert_eq!(
            served("127.0.0.1 ::1 ::ffff:10.0.0.1 100.64.0.1 169.254.0.1 fe80::1 fd00::1"),
            7
        );
        assert_eq!(
            served("8.8.8.8 2a00::5 2001:0:4136:e378::1 64:ff9b:1::808:808 2002:a00:1::1"),
            0
        );
    }
}
