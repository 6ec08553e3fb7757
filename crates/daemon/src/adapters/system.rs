//! Reads the adapters from Windows.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::IpAddr;

use ipconfig::{IfType, OperStatus};
use windows_registry::LOCAL_MACHINE;

use super::{
    Adapter, Connection, DnsSettings, Family, MANUAL_RESOLVERS_VALUE, parse_address_list,
    parse_packed_ipv6,
};

/// The registry keys that have a key for each adapter, named after its GUID.
const INTERFACE_KEYS: [(Family, &str); 2] = [
    (Family::V4, r"SYSTEM\CurrentControlSet\Services\Tcpip\Parameters\Interfaces"),
    (Family::V6, r"SYSTEM\CurrentControlSet\Services\Tcpip6\Parameters\Interfaces"),
];

/// Returns every adapter that Windows knows, apart from loopback. This can block for a while.
pub fn list() -> io::Result<Vec<Adapter>> {
    let mut by_guid = BTreeMap::<String, Adapter>::new();
    for (family, parent) in INTERFACE_KEYS {
        let interfaces = match LOCAL_MACHINE.open(parent).map_err(io::Error::from) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            opened => opened?,
        };
        for guid in interfaces.keys()? {
            let adapter = by_guid.entry(guid.to_ascii_uppercase()).or_default();
            adapter.settings.push(read_settings(family, format!(r"{parent}\{guid}"))?);
            adapter.name = guid;
        }
    }
    for present in ipconfig::get_adapters().map_err(io::Error::other)? {
        let guid = present.adapter_name().to_ascii_uppercase();
        if present.if_type() == IfType::SoftwareLoopback {
            by_guid.remove(&guid);
            continue;
        }
        let adapter = by_guid.entry(guid).or_default();
        adapter.name = present.friendly_name().into();
        adapter.connection = connection_of(&present);
    }
    Ok(by_guid.into_values().collect())
}

fn read_settings(family: Family, key: String) -> io::Result<DnsSettings> {
    let values = LOCAL_MACHINE.open(&key)?;
    let addresses = |name| parse_address_list(&values.get_string(name).unwrap_or_default());
    let of_dhcp = match family {
        Family::V4 => addresses("DhcpNameServer"),
        Family::V6 => parse_packed_ipv6(&values.get_bytes("Dhcpv6DNSServers").unwrap_or_default()),
    };
    let manual = addresses(MANUAL_RESOLVERS_VALUE);
    let of_profile = addresses("ProfileNameServer");
    Ok(DnsSettings { family, key, manual, of_profile, of_dhcp })
}

fn connection_of(adapter: &ipconfig::Adapter) -> Option<Connection> {
    let resolvers = adapter.dns_servers().iter().copied();
    (adapter.oper_status() == OperStatus::IfOperStatusUp).then(|| Connection {
        resolvers: resolvers.filter(|resolver| !is_placeholder(*resolver)).collect(),
        gateways: adapter.gateways().into(),
        metric: adapter.ipv4_metric(),
        ipv6_index: adapter.ipv6_if_index(),
    })
}

/// Returns whether this is one of the addresses that Windows lists for an adapter without
/// resolvers.
fn is_placeholder(resolver: IpAddr) -> bool {
    let IpAddr::V6(resolver) = resolver else { return false };
    matches!(resolver.segments(), [0xfec0, 0, 0, 0xffff, 0, 0, 0, 1..=3])
}
