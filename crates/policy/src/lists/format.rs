//! The names of the dialects, and the options with which a list is read.

use std::fmt;
use std::str::FromStr;

/// A dialect in which lists are published. `Display` and `FromStr` use its name in a configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ListFormat {
    /// A domain or wildcard on each line.
    Domains,
    /// A hosts file that gives names a null or loopback address.
    Hosts,
    /// AdGuard's DNS filtering syntax, which is a subset of Adblock Plus's with additions.
    AdGuard,
    /// Pi-hole's regular expressions.
    PiHoleRegex,
    /// dnscrypt-proxy's blocked or allowed names.
    Dnscrypt,
    /// An address or network on each line, as in dnscrypt-proxy's blocked IPs.
    Addresses,
    /// A dnsmasq configuration.
    Dnsmasq,
    /// An Unbound configuration.
    Unbound,
    /// A response policy zone.
    Rpz,
}

const NAMES: [(ListFormat, &str); 9] = [
    (ListFormat::Domains, "domains"),
    (ListFormat::Hosts, "hosts"),
    (ListFormat::AdGuard, "adguard"),
    (ListFormat::PiHoleRegex, "pihole-regex"),
    (ListFormat::Dnscrypt, "dnscrypt"),
    (ListFormat::Addresses, "addresses"),
    (ListFormat::Dnsmasq, "dnsmasq"),
    (ListFormat::Unbound, "unbound"),
    (ListFormat::Rpz, "rpz"),
];

impl fmt::Display for ListFormat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = NAMES.iter().find(|(format, _)| format == self).map(|(_, name)| *name);
        f.write_str(name.unwrap_or_default())
    }
}

impl FromStr for ListFormat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(text)) {
            Some((format, _)) => Ok(*format),
            None => Err(format!("expected one of {}", NAMES.map(|(_, name)| name).join(", "))),
        }
    }
}

/// How the text of a list is read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct ListOptions {
    /// The format of every line, or `None` to detect it.
    pub format: Option<ListFormat>,
    /// Whether a bare domain covers only itself, and not its subdomains.
    pub exact: bool,
}
