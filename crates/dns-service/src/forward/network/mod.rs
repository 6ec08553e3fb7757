//! The resolvers that DHCP or a VPN has supplied, as the system's files list them.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr, SocketAddrV6, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use odoh_transport::interfaces;
use odoh_wire::{DNS_PORT, Name};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::address::ServerAddress;

/// The files that list resolvers, best first. Network managers' files come first, because
/// `/etc/resolv.conf` usually names this daemon. A folder stands for its files.
const SYSTEM_FILES: [&str; 9] = [
    "/run/systemd/resolve/resolv.conf",
    "/run/systemd/resolve/netif",
    "/run/NetworkManager/no-stub-resolv.conf",
    "/run/NetworkManager/resolv.conf",
    "/run/systemd/netif/links",
    "/run/resolvconf/interface",
    "/var/run/resolv.conf",
    "/etc/resolv.conf",
    // `odoh-client service install` moves the original `resolv.conf` here.
    "/etc/resolv.conf.before-odoh",
];

/// How long the files' content is reused, and so how soon a change of network is noticed.
const REREAD_AFTER: Duration = Duration::from_secs(1);
/// The most resolvers taken from one file: three for each address family, which is ample.
const MAX_RESOLVERS: usize = 6;
/// The most files read from one folder, which has one for each network interface.
const MAX_FILES: usize = 64;

/// Finds the network's resolvers in the system's files.
pub struct NetworkResolvers {
    paths: Vec<PathBuf>,
    /// The addresses on which this daemon serves plain DNS.
    own: Vec<SocketAddr>,
    known: Mutex<Option<CachedLinks>>,
}

struct CachedLinks {
    read_at: Instant,
    links: Arc<[Link]>,
}

/// The DNS configuration of one network link, as one file gives it.
#[derive(Hash)]
struct Link {
    resolvers: Vec<SocketAddr>,
    /// The zones that these resolvers are for, as with a VPN that takes only some names.
    domains: Vec<Name>,
    /// The file's modification time, which tells apart two networks whose resolvers have the same
    /// address.
    written: Option<SystemTime>,
}

impl Default for NetworkResolvers {
    /// Reads the system's usual files, for a program that serves no DNS itself.
    fn default() -> Self {
        Self::new(None, Vec::new())
    }
}

impl NetworkResolvers {
    pub(crate) fn new(paths: Option<Vec<PathBuf>>, own: Vec<SocketAddr>) -> Self {
        let paths = paths.unwrap_or_else(|| SYSTEM_FILES.map(PathBuf::from).into());
        Self { paths, own, known: Mutex::default() }
    }

    /// Returns whether a query to `resolver` would come back to this daemon.
    pub fn is_own(&self, resolver: SocketAddr) -> bool {
        self.own.iter().any(|own| {
            // Binding succeeds only for an address of this machine. No packet is sent.
            let is_here =
                || resolver.ip().is_loopback() || UdpSocket::bind((resolver.ip(), 0)).is_ok();
            own.port() == resolver.port()
                && (own.ip() == resolver.ip() || (own.ip().is_unspecified() && is_here()))
        })
    }

    /// Returns the resolvers of the link whose domain matches `name` most closely, or else those of
    /// the first link.
    pub fn resolvers(&self, name: &Name) -> Vec<SocketAddr> {
        let links = self.links();
        let closeness = |link: &&Link| {
            link.domains.iter().filter(|zone| name.is_within(zone)).map(Name::label_count).max()
        };
        // Reversed, because `max_by_key` returns the last of several equal links.
        links
            .iter()
            .rev()
            .max_by_key(closeness)
            .map(|link| link.resolvers.clone())
            .unwrap_or_default()
    }

    /// Returns a hash that changes when the machine joins another network.
    pub(crate) fn identity(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.links().hash(&mut hasher);
        hasher.finish()
    }

    fn links(&self) -> Arc<[Link]> {
        let mut known = self.known.lock();
        known.take_if(|cached| cached.read_at.elapsed() >= REREAD_AFTER);
        let read = || {
            self.paths.iter().flat_map(|path| files_at(path)).filter_map(|path| self.read(&path))
        };
        known
            .get_or_insert_with(|| CachedLinks { read_at: Instant::now(), links: read().collect() })
            .links
            .clone()
    }

    /// Parses a `resolv.conf`, or one of systemd's per-link files. Returns `None` if it lists no
    /// usable resolver.
    fn read(&self, path: &Path) -> Option<Link> {
        let written = path.metadata().ok().filter(fs::Metadata::is_file)?.modified().ok();
        let mut link = Link { resolvers: Vec::new(), domains: Vec::new(), written };
        for line in odoh_daemon::read_small_text(path).ok()?.lines() {
            let mut words =
                line.split(|c: char| c == '=' || c.is_whitespace()).filter(|word| !word.is_empty());
            match words.next() {
                Some("nameserver") => link.resolvers.extend(words.next().and_then(address)),
                Some("SERVERS" | "DNS") => link.resolvers.extend(words.filter_map(address)),
                Some("DOMAINS" | "ROUTE_DOMAINS") => {
                    link.domains.extend(
                        words.filter_map(|zone| zone.trim_start_matches('~').parse::<Name>().ok()),
                    );
                }
                _ => {}
            }
        }
        // A stub on this machine would most likely pass the query back.
        let is_stub =
            |resolver: &SocketAddr| resolver.ip().is_loopback() && resolver.port() == DNS_PORT;
        link.resolvers.retain(|resolver| !is_stub(resolver) && !self.is_own(*resolver));
        link.resolvers.truncate(MAX_RESOLVERS);
        (!link.resolvers.is_empty()).then_some(link)
    }
}

fn files_at(path: &Path) -> Vec<PathBuf> {
    let Ok(folder) = fs::read_dir(path) else { return vec![path.into()] };
    let mut files: Vec<_> = folder.flatten().take(MAX_FILES).map(|entry| entry.path()).collect();
    files.sort();
    files
}

/// Parses a resolver's address, including the forms `fe80::1%wlan0` and systemd's
/// `192.0.2.1#dns.example`.
fn address(word: &str) -> Option<SocketAddr> {
    let word = word.split('#').next()?;
    let Some((address, interface)) = word.split_once('%') else {
        return ServerAddress::try_from(word.to_owned()).ok().map(|address| address.0);
    };
    Some(match address.parse().ok()? {
        IpAddr::V4(address) => (address, DNS_PORT).into(),
        IpAddr::V6(address) => {
            SocketAddrV6::new(address, DNS_PORT, 0, interfaces::index_of(interface)?).into()
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vpn_takes_its_own_domains_and_a_stub_takes_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        fs::create_dir(path("links")).unwrap();
        for (name, text) in [
            ("stub", "nameserver 127.0.0.53\nnameserver 192.0.2.9"),
            (
                "dhcp",
                "# nameserver 192.0.2.8\nsearch corp.example\nnameserver 192.0.2.1 # router\nnameserver fe80::1%3",
            ),
            (
                "links/7",
                "LLMNR=yes\nSERVERS=10.0.0.53#ns.example 10.0.0.54:5353\nDOMAINS=~corp.example",
            ),
        ] {
            fs::write(path(name), text).unwrap();
        }
        let paths = ["missing", "stub", "dhcp", "links"].map(path).into();
        let network = NetworkResolvers::new(Some(paths), vec!["192.0.2.9:53".parse().unwrap()]);
        let resolvers = |name: &str| format!("{:?}", network.resolvers(&name.parse().unwrap()));
        assert_eq!(resolvers("www.example"), "[192.0.2.1:53, [fe80::1%3]:53]");
        assert_eq!(resolvers("www.corp.example"), "[10.0.0.53:53, 10.0.0.54:5353]");
    }
}
