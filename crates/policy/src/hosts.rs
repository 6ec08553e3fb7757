//! The syntax of hosts files, which serve both as block lists and as sources of local records.

use std::net::IpAddr;

/// The names that a stock hosts file gives to the machine itself. Published block lists often
/// start with these lines, which are not meant as entries.
const BOILERPLATE_NAMES: &[&str] =
    &["localhost", "localhost.localdomain", "local", "broadcasthost", "0.0.0.0"];

/// Splits a line into its address and its names, leaving out comments and boilerplate names.
/// Returns `None` unless the line has an address followed by at least one word.
pub(crate) fn parse_line(line: &str) -> Option<(IpAddr, impl Iterator<Item = &str>)> {
    let content = line.split('#').next().unwrap_or(line);
    let words = content.split_whitespace().take_while(|word| !word.starts_with(['!', ';']));
    let mut words = words.peekable();
    // A link-local address may have an interface after it, as in `fe80::1%lo0`.
    let address = words.next()?.split('%').next()?.parse().ok()?;
    words.peek()?;
    Some((address, words.filter(|name| !is_boilerplate(name))))
}

/// Returns whether `name` is in [`BOILERPLATE_NAMES`], or is a single label such as `ip6-allnodes`.
fn is_boilerplate(name: &str) -> bool {
    let name = name.trim_end_matches('.');
    let has_ip6_prefix = name.get(..4).is_some_and(|start| start.eq_ignore_ascii_case("ip6-"));
    BOILERPLATE_NAMES.iter().any(|known| known.eq_ignore_ascii_case(name))
        || (has_ip6_prefix && !name.contains('.'))
}

/// Returns whether block lists use `address` to block a name.
pub(crate) fn is_sinkhole(address: IpAddr) -> bool {
    address.is_unspecified() || address.is_loopback()
}
