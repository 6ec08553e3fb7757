//! Finds the network's resolvers on Windows, in each connected adapter's settings.

use std::net::{IpAddr, SocketAddr, SocketAddrV6};

use odoh_daemon::adapters::{Adapter, Connection};
use odoh_wire::DNS_PORT;

use super::link::Link;

/// Asks Windows for the links, best first. This blocks.
#[cfg(windows)]
pub(super) fn read() -> std::io::Result<Vec<Link>> {
    Ok(links(&odoh_daemon::adapters::list()?))
}

/// Returns a link for each connected adapter, in the order in which Windows would route to them.
fn links(adapters: &[Adapter]) -> Vec<Link> {
    let connected = adapters.iter().filter_map(|each| Some((each, each.connection.as_ref()?)));
    let mut connected: Vec<_> = connected.collect();
    connected.sort_by_key(|(_, connection)| (connection.gateways.is_empty(), connection.metric));
    connected.into_iter().map(|(adapter, connection)| link(adapter, connection)).collect()
}

fn link(adapter: &Adapter, connection: &Connection) -> Link {
    let mut link = Link::on((&adapter.name, &connection.gateways));
    let of_dhcp = adapter.settings.iter().flat_map(|settings| &settings.of_dhcp);
    // Those in use are a VPN's or a router advertisement's, unless they are this daemon.
    for &address in of_dhcp.chain(&connection.resolvers) {
        let resolver = match address {
            IpAddr::V6(address) if address.is_unicast_link_local() => {
                SocketAddrV6::new(address, DNS_PORT, 0, connection.ipv6_index).into()
            }
            _ => SocketAddr::new(address, DNS_PORT),
        };
        if !link.resolvers.contains(&resolver) {
            link.resolvers.push(resolver);
        }
    }
    link
}

#[cfg(test)]
mod tests {
    use odoh_daemon::adapters::{DnsSettings, Family, parse_address_list};

    use super::*;

    fn adapter(of_dhcp: &str, gateways: &str, metric: u32) -> Adapter {
        let settings = DnsSettings {
            family: Family::V4,
            key: String::new(),
            manual: Vec::new(),
            of_profile: Vec::new(),
            of_dhcp: parse_address_list(of_dhcp),
        };
        let connection = Connection {
            resolvers: parse_address_list("192.0.2.1"),
            gateways: parse_address_list(gateways),
            metric,
            ipv6_index: 7,
        };
        Adapter { name: String::new(), settings: vec![settings], connection: Some(connection) }
    }

    #[test]
    fn the_cheapest_adapter_with_a_router_comes_first() {
        let adapters = [
            Adapter { connection: None, ..adapter("203.0.113.1", "203.0.113.1", 1) },
            adapter("", "", 5),
            adapter("198.51.100.1", "198.51.100.1", 50),
            adapter("192.0.2.1 fe80::1", "192.0.2.1", 25),
        ];
        let resolvers = |link: &Link| format!("{:?}", link.resolvers);
        let found: Vec<_> = links(&adapters).iter().map(resolvers).collect();
        let wanted =
            ["[192.0.2.1:53, [fe80::1%7]:53]", "[198.51.100.1:53, 192.0.2.1:53]", "[192.0.2.1:53]"];
        assert_eq!(found, wanted);
    }
}
