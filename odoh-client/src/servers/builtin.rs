//! The public servers that the client uses by default, and who runs them. The relays, targets and
//! operators are those of DNSCrypt's server lists.

use odoh_dns_service::Server;

/// The default relays. Each needs an entry in `OPERATORS` too.
pub(crate) const RELAYS: [&str; 2] =
    ["https://odoh-relay.edgecompute.app/", "https://odoh-relay.numa.rs/relay"];

/// The default targets. Their operators promise to validate, to keep no logs and to filter nothing.
pub(crate) const TARGETS: [&str; 3] = [
    "https://odoh.cloudflare-dns.com/dns-query",
    "https://odoh.crypto.sx/dns-query",
    "https://dope.snowstorm.love/dns-query",
];

/// The addresses of the default bootstrap resolvers: Quad9 and Google. Neither runs a default relay
/// or target, so neither can correlate our address look-ups with the queries that follow. Their
/// certificates cover these addresses.
const BOOTSTRAP: [&str; 4] = ["9.9.9.9", "[2620:fe::fe]", "8.8.8.8", "[2001:4860:4860::8888]"];

/// Returns the default bootstrap resolvers: the built-in ones over DoH, then `of_stamp` and the
/// built-in ones over plain DNS, and last the network's own.
pub(crate) fn bootstrap(of_stamp: impl Iterator<Item = Server>) -> Vec<Server> {
    let parsed =
        |entries: [String; 4]| entries.into_iter().filter_map(|entry| entry.try_into().ok());
    let encrypted = parsed(BOOTSTRAP.map(|address| format!("https://{address}/dns-query")));
    let plain = parsed(BOOTSTRAP.map(|address| format!("{address}:53")));
    encrypted.chain(of_stamp).chain(plain).chain([Server::Network]).collect()
}

/// The time servers that operating systems ask by default. Each name stands for those below it too,
/// and most Linux distributions have a zone in the NTP pool.
pub(crate) const TIME_SERVERS: [&str; 17] = [
    "pool.ntp.org",
    "ntp.ubuntu.com",
    "ntp-bootstrap.ubuntu.com",
    "time.apple.com",
    "time.asia.apple.com",
    "time.euro.apple.com",
    "time-ios.apple.com",
    "time-macos.apple.com",
    "time.windows.com",
    "time.nist.gov",
    "time.google.com",
    "time1.google.com",
    "time2.google.com",
    "time3.google.com",
    "time4.google.com",
    "time.android.com",
    "time.cloudflare.com",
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_bootstrap_begins_encrypted_and_ends_with_the_networks_resolvers() {
        let resolvers = bootstrap(std::iter::empty());
        let kinds = resolvers.iter().map(|resolver| resolver.to_string()[..3].to_owned());
        assert_eq!(kinds.collect::<Vec<_>>().join(" "), "htt htt htt htt udp udp udp udp the");
    }
}
