//! Entry points to private parsers, for the targets in `fuzz/`. Any release may change them.

use std::net::IpAddr;

/// Returns the addresses that the text of a hosts file gives for `name`.
pub fn addresses_in_hosts_file(text: &str, name: &str) -> Vec<IpAddr> {
    crate::client::addresses_in_hosts_file(text, name)
}
