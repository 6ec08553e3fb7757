//! The public servers that the client uses by default, and who runs them. The relays, targets and
//! operators are those of DNSCrypt's server lists.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The default relays. Each needs an entry in `OPERATORS` too.
pub(crate) const RELAYS: [&str; 2] =
    ["https://odoh-relay.edgecompute.app/", "https://odoh-relay.numa.rs/relay"];

/// The default targets. Their operators promise to validate, to keep no logs and to filter nothing.
pub(crate) const TARGETS: [&str; 3] = [
    "https://odoh.cloudflare-dns.com/dns-query",
    "https://odoh.crypto.sx/dns-query",
    "https://dope.snowstorm.love/dns-query",
];

/// The default bootstrap resolvers: Quad9 and Google. Neither runs a default relay or target, so
/// neither can correlate our address look-ups with the queries that follow.
pub(crate) const BOOTSTRAP: [IpAddr; 4] = [
    IpAddr::V4(Ipv4Addr::new(9, 9, 9, 9)),
    IpAddr::V6(Ipv6Addr::new(0x2620, 0xfe, 0, 0, 0, 0, 0, 0xfe)),
    IpAddr::V4(Ipv4Addr::new(8, 8, 8, 8)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0x4860, 0x4860, 0, 0, 0, 0, 0x8888)),
];

/// Pairs of a domain and an operator that can see the traffic of the hosts in that domain. A domain
/// behind another operator's CDN appears twice.
const OPERATORS: [(&str, &str); 9] = [
    ("odoh-relay.edgecompute.app", "crypto.sx"),
    ("crypto.sx", "crypto.sx"),
    ("numa.rs", "numa"),
    ("cloudflare-dns.com", "cloudflare"),
    ("dnscry.pt", "dnscry.pt"),
    ("snowstorm.love", "snowstorm"),
    ("tiar.app", "tiarap"),
    ("tiarap.org", "tiarap"),
    ("tiarap.org", "cloudflare"),
];

/// Returns the known operators of a host name.
pub(crate) fn operators_of(name: &str) -> impl Iterator<Item = String> {
    let is_within = |domain| {
        name.strip_suffix(domain).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
    };
    OPERATORS
        .into_iter()
        .filter(move |(domain, _)| is_within(*domain))
        .map(|(_, operator)| operator.into())
}
