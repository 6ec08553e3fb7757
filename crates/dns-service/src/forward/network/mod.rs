//! The resolvers that DHCP or a VPN has supplied.
//!
//! Linux lists them in files. macOS and Windows have to be asked, which is done in the background.

mod background;
mod link;
#[cfg_attr(windows, expect(dead_code, reason = "only the fuzzer's entry point uses it there"))]
mod macos;
#[cfg(any(windows, test))]
mod windows;

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use odoh_wire::{DNS_PORT, Name};
use parking_lot::Mutex;
use tokio::time::Instant;

use background::BackgroundLinks;
use link::{Link, address};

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
/// The most resolvers taken from one link: three for each address family, which is ample.
const MAX_RESOLVERS: usize = 6;
/// The most files read from one folder, which has one for each network interface.
const MAX_FILES: usize = 64;

/// Finds the network's resolvers in the system's settings.
pub struct NetworkResolvers {
    /// The links that the operating system reports, unless files have been configured.
    system: Option<BackgroundLinks>,
    paths: Vec<PathBuf>,
    /// The addresses on which this daemon serves plain DNS.
    own: Vec<SocketAddr>,
    known: Mutex<Option<CachedLinks>>,
}

struct CachedLinks {
    read_at: Instant,
    links: Arc<[Link]>,
}

impl Default for NetworkResolvers {
    /// Reads the system's usual settings, for a program that serves no DNS itself.
    fn default() -> Self {
        Self::new(None, Vec::new())
    }
}

impl NetworkResolvers {
    pub(crate) fn new(paths: Option<Vec<PathBuf>>, own: Vec<SocketAddr>) -> Self {
        let system = if paths.is_none() { system_links() } else { None };
        // On Windows, any user could create the files that Unix has.
        let usual = if cfg!(windows) { &[][..] } else { &SYSTEM_FILES };
        let paths = paths.unwrap_or_else(|| usual.iter().map(PathBuf::from).collect());
        Self { system, paths, own, known: Mutex::default() }
    }

    /// Waits briefly for the operating system, if it has not been asked lately. Without this,
    /// [`resolvers`](Self::resolvers) may give an earlier network's on macOS and Windows, or none.
    pub async fn refresh(&self) {
        if let Some(system) = &self.system
            && let Some(read_at) = system.refresh().await
        {
            self.known.lock().take_if(|cached| cached.read_at.into_std() <= read_at);
        }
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
            let of_system = self.system.iter().flat_map(BackgroundLinks::latest);
            let files = self.paths.iter().flat_map(|path| files_at(path));
            let all = of_system.chain(files.filter_map(|path| read_file(&path)));
            all.filter_map(|link| self.usable_part(link))
        };
        known
            .get_or_insert_with(|| CachedLinks { read_at: Instant::now(), links: read().collect() })
            .links
            .clone()
    }

    /// Drops the resolvers that must not be asked. Returns `None` if none is left.
    fn usable_part(&self, mut link: Link) -> Option<Link> {
        // A stub on this machine would most likely pass the query back.
        let is_stub =
            |resolver: &SocketAddr| resolver.ip().is_loopback() && resolver.port() == DNS_PORT;
        link.resolvers.retain(|resolver| !is_stub(resolver) && !self.is_own(*resolver));
        link.resolvers.truncate(MAX_RESOLVERS);
        (!link.resolvers.is_empty()).then_some(link)
    }
}

/// Returns the reader of the operating system's links, on a system that lists them in no file.
fn system_links() -> Option<BackgroundLinks> {
    cfg_select! {
        windows => Some(BackgroundLinks::new(windows::read)),
        _ => cfg!(target_os = "macos").then(|| BackgroundLinks::new(macos::read)),
    }
}

/// Returns every resolver that macOS would have, given `scutil`'s output for each script.
pub(crate) fn scutil_resolvers(output: impl Fn(&str) -> String) -> Vec<SocketAddr> {
    let links = macos::links(|script| Ok(output(script))).unwrap_or_default();
    links.into_iter().flat_map(|link| link.resolvers).collect()
}

/// Parses a `resolv.conf`, or one of systemd's per-link files.
fn read_file(path: &Path) -> Option<Link> {
    let written = path.metadata().ok().filter(fs::Metadata::is_file)?.modified().ok();
    let mut link = Link::on(written);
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
    Some(link)
}

fn files_at(path: &Path) -> Vec<PathBuf> {
    let Ok(folder) = fs::read_dir(path) else { return vec![path.into()] };
    let mut files: Vec<_> = folder.flatten().take(MAX_FILES).map(|entry| entry.path()).collect();
    files.sort();
    files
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

    #[tokio::test]
    async fn the_systems_links_are_awaited_and_lose_their_stubs() {
        let link = |resolver: &str| {
            let mut link = Link::on(());
            link.resolvers.extend(address(resolver));
            link
        };
        let system = BackgroundLinks::new(move || Ok(vec![link("127.0.0.1"), link("192.0.2.1")]));
        let without_files = NetworkResolvers::new(Some(Vec::new()), Vec::new());
        let network = NetworkResolvers { system: Some(system), ..without_files };
        // This may remember that no link is known yet.
        network.identity();
        network.refresh().await;
        assert_eq!(network.resolvers(&Name::root()), [address("192.0.2.1").unwrap()]);
    }
}
