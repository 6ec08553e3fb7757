//! Names that the system sends to other resolvers, past the client.
//!
//! A VPN wants that for its zones. But any network can claim any zone by DHCP, so each is reported.

use std::fmt;
use std::net::SocketAddr;

use odoh_daemon::install::Host;
use odoh_wire::DNS_PORT;

use crate::public_suffix;

const ROOT: &str = ".";
/// The zone of home networks (RFC 8375). It is a public suffix, but holds no one else's sites.
const HOME: &str = "home.arpa";

/// A way in which the system sends names to a resolver other than the client.
pub(super) enum Bypass {
    /// A link with resolvers of its own has claimed a zone.
    Zone { link: String, zone: String },
    /// Another file has added a resolver beside the client.
    ExtraResolver(String),
    /// Without `~.`, the client does not come before the links.
    EveryLink,
    /// On Windows, the user has set resolvers for the Wi-Fi network that this adapter is on.
    #[cfg(any(windows, test))]
    WifiProfile(String),
    /// `resolvectl` failed with this message, so there may be bypasses.
    Unknown(String),
}

impl Bypass {
    /// Asks systemd-resolved for its current settings, and returns every bypass in them.
    pub(super) fn all_on(host: &Host, client: SocketAddr) -> Vec<Self> {
        match (host.run(&["resolvectl", "dns"]), host.run(&["resolvectl", "domain"])) {
            (Ok(resolvers), Ok(domains)) => Self::parse(&resolvers, &domains, client),
            (Err(error), _) | (_, Err(error)) => vec![Self::Unknown(error.to_string())],
        }
    }

    /// Finds the bypasses in the output of `resolvectl dns` and `resolvectl domain`.
    fn parse(resolvers: &str, domains: &str, client: SocketAddr) -> Vec<Self> {
        let mut resolvers = values(resolvers);
        resolvers.retain(|(_, resolver)| !is_client(resolver, client));
        let domains = values(domains);

        let global = resolvers.iter().filter(|(link, _)| link.is_none());
        let mut all: Vec<_> =
            global.map(|(_, resolver)| Self::ExtraResolver((*resolver).into())).collect();
        if !domains.contains(&(None, "~.")) {
            all.push(Self::EveryLink);
        }
        for (link, zone) in domains {
            let has_other_resolver = resolvers.iter().any(|(other, _)| *other == link);
            if let Some(link) = link
                && has_other_resolver
            {
                let zone = zone.trim_start_matches('~').into();
                all.push(Self::Zone { link: link.into(), zone });
            }
        }
        all
    }

    /// Whether the bypass covers other people's sites, as the zones `.`, `com` and `co.uk` do.
    pub(super) fn is_broad(&self) -> bool {
        let Self::Zone { zone, .. } = self else { return true };
        let is_suffix = |name: &str| public_suffix::is_suffix(name.as_bytes());
        let zone = zone.to_ascii_lowercase();
        // Some countries are listed only by their second level, as `co.za` is.
        zone == ROOT || (zone != HOME && (is_suffix(&zone) || is_suffix(&format!("co.{zone}"))))
    }
}

impl fmt::Display for Bypass {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Zone { link, zone } if zone == ROOT => {
                write!(f, "the resolvers of {link}, for all names")
            }
            Self::Zone { link, zone } => {
                write!(f, "the resolvers of {link}, for names under {}", zone.escape_debug())
            }
            Self::ExtraResolver(resolver) => {
                write!(f, "{resolver}, which systemd-resolved's files add")
            }
            Self::EveryLink => write!(f, "each link's resolvers, as systemd-resolved lacks `~.`"),
            #[cfg(any(windows, test))]
            Self::WifiProfile(adapter) => {
                write!(f, "the resolvers that Settings has for the Wi-Fi network of {adapter:?}")
            }
            Self::Unknown(problem) => write!(f, "perhaps others, as {problem}"),
        }
    }
}

/// Whether a resolver that `resolvectl` printed is the client. It prints no port for port 53.
fn is_client(resolver: &str, client: SocketAddr) -> bool {
    let plain = || resolver.parse().map(|address| SocketAddr::new(address, DNS_PORT));
    resolver.parse().or_else(|_| plain()) == Ok(client)
}

/// Parses `resolvectl` entries such as `Link 2 (wlan0): lan ~corp.example` into pairs of a link and
/// a value. Values under `Global:` have no link. An entry may continue in indented lines.
fn values(listing: &str) -> Vec<(Option<&str>, &str)> {
    let mut link = None;
    let mut all = Vec::new();
    for mut line in listing.lines() {
        if !line.starts_with(' ')
            && let Some((title, rest)) = line.split_once(':')
        {
            let name = title.split_once('(').map_or(title, |(_, name)| name.trim_end_matches(')'));
            link = (title != "Global").then_some(name);
            line = rest;
        }
        all.extend(line.split_whitespace().map(|value| (link, value)));
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    fn described(resolvers: &str, domains: &str) -> Vec<String> {
        let all = Bypass::parse(resolvers, domains, "127.0.0.1:53".parse().unwrap());
        all.iter().map(Bypass::to_string).collect()
    }

    #[test]
    fn only_a_link_with_another_resolver_takes_names() {
        let resolvers = "Global: 127.0.0.1\nLink 2 (eth0):\nLink 3 (wg0): 127.0.0.1\n     2001:db8::53\nLink 4 (own): 127.0.0.1\n";
        let domains = "Global: ~.\nLink 2 (eth0): lan\nLink 3 (wg0): corp.example\n     ~.\nLink 4 (own): ~.\n";
        let wanted = [
            "the resolvers of wg0, for names under corp.example",
            "the resolvers of wg0, for all names",
        ];
        assert_eq!(described(resolvers, domains), wanted);
    }

    #[test]
    fn another_file_can_undo_the_global_settings() {
        let wanted = [
            "127.0.0.1:5353, which systemd-resolved's files add",
            "each link's resolvers, as systemd-resolved lacks `~.`",
        ];
        assert_eq!(described("Global: 127.0.0.1 127.0.0.1:5353\n", "Global:\n"), wanted);
    }

    #[test]
    fn a_public_suffix_is_broad_and_a_home_or_office_zone_is_not() {
        let is_broad =
            |zone: &&str| Bypass::Zone { link: "eth0".into(), zone: (*zone).into() }.is_broad();
        assert!([".", "com", "COM", "co.uk", "za", "github.io", "ip6.arpa"].iter().all(is_broad));
        let narrow = ["lan", "home.arpa", "fritz.box", "corp.example.com", "10.in-addr.arpa"];
        assert!(!narrow.iter().any(is_broad));
    }
}
