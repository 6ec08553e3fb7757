//! Lists of addresses, which block the answers that hold them: `192.0.2.1`, `192.0.2.0/24`, and
//! dnscrypt-proxy's `192.0.2.*` or `2001:db8:*`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::text::is_sinkhole;
use crate::lists::report::SkipReason;
use crate::lists::rule::{Action, Line, Target};

/// Returns whether `content` is meant as an address or network, even if it is not a valid one. A
/// lone `0.0.0.0` is a line of a hosts file that has lost its name.
pub(super) fn recognises(content: &str) -> bool {
    is_address_like(content) && !is_sinkhole(content)
}

/// Returns whether `text` has the characters of an address pattern and no others.
pub(super) fn is_address_like(text: &str) -> bool {
    let consists_of = |is_digit: fn(&u8) -> bool, marks: &[u8]| {
        text.bytes().all(|byte| is_digit(&byte) || marks.contains(&byte))
    };
    let is_ipv4 = text.starts_with(|first: char| first.is_ascii_digit())
        && consists_of(u8::is_ascii_digit, b".*/")
        && text.contains('.');
    is_ipv4 || (consists_of(u8::is_ascii_hexdigit, b":.*/[]") && is_ipv6_like(text))
}

/// Tells `fe80:*` and `2001:db8::1` from `cafe.de:80`, a host with a port.
fn is_ipv6_like(text: &str) -> bool {
    text.ends_with(":*") || text.matches(':').count() >= 2
}

pub(super) fn parse(content: &str) -> Line {
    Line::new(Action::Block, [parse_network(content)])
}

pub(super) fn parse_network(text: &str) -> Result<Target, SkipReason> {
    let address = text.trim_matches(['[', ']']).parse::<IpAddr>();
    let network = match address {
        Ok(address) => Some(address.to_canonical().into()),
        Err(_) if text.ends_with('*') => parse_prefix(text),
        Err(_) => text.parse().ok(),
    };
    network.map(|network: IpNet| Target::Network(network.trunc())).ok_or(SkipReason::Invalid)
}

/// Parses the leading parts of an address with a `*` after them, such as `192.0.2.*`.
fn parse_prefix(text: &str) -> Option<IpNet> {
    let parts = text.trim_end_matches(['*', '.', ':']);
    let given = parts.split(['.', ':']).count();
    if text.contains(':') {
        let address: Ipv6Addr = format!("{parts}::").parse().ok()?;
        IpNet::new(address.into(), 16 * given as u8).ok()
    } else {
        let zeros = ".0".repeat(4_usize.checked_sub(given)?);
        let address: Ipv4Addr = format!("{parts}{zeros}").parse().ok()?;
        IpNet::new(address.into(), 8 * given as u8).ok()
    }
}
