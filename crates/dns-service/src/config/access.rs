//! The plain DNS part of the `[access]` section.

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use odoh_formats::{AddressClass, Network};
use odoh_transport::interfaces::{self, LinkPrefix};
use odoh_transport::server::{Admission, Refusal};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::time::Instant;

/// The lengths of a prefix that count as one site's link. A shorter one would admit other sites.
const LINK_PREFIX_LENGTHS: RangeInclusive<u8> = 48..=127;
/// How long the interfaces' prefixes are reused, which bounds the work that strangers can cause.
const REREAD_PREFIXES_AFTER: Duration = Duration::from_secs(1);

/// The plain DNS part of the `[access]` section: which networks may send queries.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Access {
    /// The networks that may use plain DNS. The default is loopback, private and link-local
    /// addresses, so that no daemon is an open resolver by default.
    dns_networks: Option<Vec<Network>>,
    /// Set if the default also includes the IPv6 prefixes of this machine's own links.
    #[serde(skip)]
    own_links: Option<Arc<OwnLinks>>,
}

/// The IPv6 prefixes that this machine is in, with the time at which they were read.
#[derive(Default)]
struct OwnLinks(Mutex<Option<(Instant, BTreeSet<LinkPrefix>)>>);

// The lock guards only a cache, which a panic cannot leave half changed.
impl std::panic::RefUnwindSafe for OwnLinks {}

impl fmt::Debug for OwnLinks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OwnLinks").finish_non_exhaustive()
    }
}

impl OwnLinks {
    fn contains(&self, client: Ipv6Addr) -> bool {
        let mut known = self.0.lock();
        known.take_if(|(read_at, _)| read_at.elapsed() >= REREAD_PREFIXES_AFTER);
        let (_, prefixes) =
            known.get_or_insert_with(|| (Instant::now(), interfaces::ipv6_prefixes()));
        let is_link = |prefix: &&LinkPrefix| LINK_PREFIX_LENGTHS.contains(&prefix.length());
        prefixes.iter().filter(is_link).any(|prefix| prefix.contains(client))
    }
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
        Self { dns_networks, own_links: None }
    }

    /// Adds the IPv6 prefixes of this machine's own links to the default networks. A home network's
    /// devices have public addresses there.
    pub fn with_own_links(self) -> Self {
        Self { own_links: Some(Arc::default()), ..self }
    }

    pub(crate) fn allows_dns(&self, client: IpAddr) -> bool {
        match &self.dns_networks {
            Some(networks) => networks.iter().any(|network| network.contains(client)),
            None => match client.to_canonical() {
                IpAddr::V4(client) if client.is_link_local() => true,
                IpAddr::V6(client) if client.is_unicast_link_local() => true,
                client => match (AddressClass::of(client), client, &self.own_links) {
                    (AddressClass::Loopback | AddressClass::Private, ..) => true,
                    (AddressClass::Public, IpAddr::V6(client), Some(links)) => {
                        links.contains(client)
                    }
                    // Other special addresses are refused: a Teredo or NAT64 address can be
                    // anyone's.
                    _ => false,
                },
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
