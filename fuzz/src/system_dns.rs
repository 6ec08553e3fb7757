//! Fuzzes the reading of the system's DNS settings on macOS and Windows, which a network supplies.

use odoh_daemon::adapters::{parse_address_list, parse_packed_ipv6};
use odoh_dns_service::fuzzing::scutil_resolvers;

const LISTING: &str = include_str!("../../crates/dns-service/tests/scutil/listing.txt");
const SHOWN: &str = include_str!("../../crates/dns-service/tests/scutil/shown.txt");

/// Checks that no parser panics, and that `scutil`'s output cannot add a command to its next
/// script. A NUL byte separates the outputs of its two runs.
pub fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let (listing, shown) = text.split_once('\0').unwrap_or((&text, &text));
    scutil_resolvers(|script| {
        let is_listing = script.contains("\nlist ");
        for line in script.lines().filter(|_| !is_listing) {
            let key = line.strip_prefix("show State:/Network/Service/").unwrap();
            assert!(key.bytes().all(|byte| byte.is_ascii_graphic()));
        }
        if is_listing { listing } else { shown }.into()
    });
    assert!(parse_address_list(&text).len() <= 63);
    assert!(parse_packed_ipv6(input).len() <= 63);
}

/// Returns both outputs of `scutil`, and a registry value.
pub fn seeds() -> Vec<Vec<u8>> {
    let output = |script: &str| if script.contains("\nlist ") { LISTING } else { SHOWN }.into();
    assert_eq!(scutil_resolvers(output).len(), 5);
    vec![format!("{LISTING}\0{SHOWN}").into(), "192.0.2.1,2001:db8::53 fe80::1%7".into()]
}
