//! Looks host names up in the operating system's resolver.
//!
//! Each look-up blocks a thread and cannot be cancelled, so none can be made to give way. Instead,
//! a reserve of threads is kept for the holders that have few look-ups running.

use std::net::{IpAddr, ToSocketAddrs};

use futures_util::future::BoxFuture;
use odoh_fair::{Holder, Site};
use parking_lot::Mutex;

use super::dial::Lookup;

/// The look-ups that anyone may have running.
const OPEN_LOOKUPS: usize = 256;
/// The further look-ups in the reserve. Together they leave 64 of tokio's 512 blocking threads.
const RESERVED_LOOKUPS: usize = 192;
/// The most look-ups that one site may have in the reserve. A client that has just started needs
/// one for each of its targets that nobody else is using.
const RESERVED_PER_SITE: usize = 3;

const HOSTS_FILE: &str = "/etc/hosts";

static THREADS: Threads = Threads::new();

/// A [`Lookup`] that uses the operating system's resolver.
pub struct SystemLookup;

/// A [`Lookup`] for names that strangers supply. It uses the operating system's resolver without
/// its search list, which would let them probe for internal names such as a cluster's Services.
pub struct AbsoluteLookup;

impl Lookup for SystemLookup {
    fn addresses<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Vec<IpAddr>> {
        self.addresses_for(name, Holder::LOCAL)
    }

    fn addresses_for<'a>(&'a self, name: &'a str, holder: Holder) -> BoxFuture<'a, Vec<IpAddr>> {
        Box::pin(on_a_thread(resolve, name, holder))
    }
}

impl Lookup for AbsoluteLookup {
    fn addresses<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Vec<IpAddr>> {
        self.addresses_for(name, Holder::LOCAL)
    }

    fn addresses_for<'a>(&'a self, name: &'a str, holder: Holder) -> BoxFuture<'a, Vec<IpAddr>> {
        Box::pin(on_a_thread(resolve_absolute, name, holder))
    }
}

fn resolve(name: &str) -> Vec<IpAddr> {
    let found = (name, 0).to_socket_addrs().into_iter().flatten();
    found.map(|address| address.ip()).collect()
}

fn resolve_absolute(name: &str) -> Vec<IpAddr> {
    // The final dot turns the search list off, but also keeps glibc from finding the name in the
    // hosts file.
    let hosts = std::fs::read(HOSTS_FILE).unwrap_or_default();
    let listed = addresses_in_hosts_file(&String::from_utf8_lossy(&hosts), name);
    if listed.is_empty() { resolve(&format!("{name}.")) } else { listed }
}

/// Returns the addresses that the text of a hosts file gives for `name`.
pub(crate) fn addresses_in_hosts_file(text: &str, name: &str) -> Vec<IpAddr> {
    let address_in = |line: &str| {
        let mut fields = line.split('#').next()?.split_whitespace();
        let address = fields.next()?;
        fields.find(|listed| listed.eq_ignore_ascii_case(name))?;
        address.parse::<IpAddr>().ok()
    };
    text.lines().filter_map(address_in).collect()
}

/// Runs a blocking look-up. Returns no address if `holder` cannot have a thread.
async fn on_a_thread(look_up: fn(&str) -> Vec<IpAddr>, name: &str, holder: Holder) -> Vec<IpAddr> {
    let Some(permit) = THREADS.acquire(holder.site()) else { return Vec::new() };
    let name = name.to_owned();
    let lookup = tokio::task::spawn_blocking(move || {
        // The thread holds the permit, because it runs on if the caller gives up.
        let _permit = permit;
        look_up(&name)
    });
    lookup.await.unwrap_or_default()
}

/// Counts the threads that are blocked in look-ups.
struct Threads(Mutex<Running>);

struct Running {
    open: usize,
    /// The site of each look-up in the reserve.
    reserved: Vec<Site>,
}

struct ThreadPermit<'a> {
    threads: &'a Threads,
    reserved_for: Option<Site>,
}

impl Threads {
    const fn new() -> Self {
        Self(Mutex::new(Running { open: 0, reserved: Vec::new() }))
    }

    fn acquire(&self, site: Site) -> Option<ThreadPermit<'_>> {
        let mut running = self.0.lock();
        if running.open < OPEN_LOOKUPS {
            running.open += 1;
            return Some(ThreadPermit { threads: self, reserved_for: None });
        }
        let own = running.reserved.iter().filter(|other| **other == site).count();
        if running.reserved.len() >= RESERVED_LOOKUPS || own >= RESERVED_PER_SITE {
            return None;
        }
        running.reserved.push(site);
        Some(ThreadPermit { threads: self, reserved_for: Some(site) })
    }
}

impl Drop for ThreadPermit<'_> {
    fn drop(&mut self) {
        let mut running = self.threads.0.lock();
        let Some(site) = self.reserved_for else {
            running.open -= 1;
            return;
        };
        if let Some(index) = running.reserved.iter().position(|other| *other == site) {
            running.reserved.swap_remove(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sixty_heavy_sites_leave_threads_for_a_light_one_and_the_total_is_bounded() {
        let threads = Threads::new();
        let take = |last| {
            let site = Holder::of([192, 0, 2, last].into()).site();
            (0..300).filter_map(|_| threads.acquire(site)).collect::<Vec<_>>()
        };
        let heavy: Vec<_> = (0..60).map(take).collect();
        assert_eq!(take(200).len(), RESERVED_PER_SITE);
        let more: Vec<_> = (60..100).map(take).collect();
        assert_eq!(heavy.iter().chain(&more).flatten().count(), OPEN_LOOKUPS + RESERVED_LOOKUPS);
        drop(heavy);
        assert_eq!(take(200).len(), OPEN_LOOKUPS + RESERVED_PER_SITE);
    }

    #[test]
    fn a_hosts_file_gives_every_address_of_a_name_or_alias() {
        let text = "# 192.0.2.9 target\n192.0.2.1\tother Target # old\r\n\n::1 target\n\
                    192.0.2.2 target.example\nnonsense target\n192.0.2.3 # target";
        let expected = ["192.0.2.1", "::1"].map(|address| address.parse::<IpAddr>().unwrap());
        assert_eq!(addresses_in_hosts_file(text, "target"), expected);
    }
}
