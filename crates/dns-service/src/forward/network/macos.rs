//! Finds the network's resolvers on macOS, in the system configuration's dynamic store.
//!
//! What DHCP, a router advertisement or a VPN supplies is stored under `State:`. Resolvers that are
//! set by hand, as `service install` sets loopback, go under `Setup:` and leave those keys alone.

use std::io::{self, ErrorKind, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use super::link::{Link, address};

const SCUTIL: &str = "/usr/sbin/scutil";
/// The time after which `scutil` is killed. It usually takes some milliseconds.
const TIME_LIMIT: Duration = Duration::from_secs(3);
/// The most output read from `scutil`. A network service takes less than a kilobyte.
const MAX_OUTPUT_BYTES: u64 = 256 << 10;
/// The most network services that are looked at. A Mac has a few that are connected.
const MAX_SERVICES: usize = 32;
/// The longest service ID. Apple's are UUIDs, and some VPNs add a few words.
const MAX_ID_BYTES: usize = 100;
/// The most domains taken from one service. A large company's VPN has some dozens.
const MAX_DOMAINS: usize = 256;

const SERVICE_PREFIX: &str = "State:/Network/Service/";
/// Shows which service has the default route, and lists those that have DNS settings.
const LIST_SERVICES: &str = "show State:/Network/Global/IPv4\n\
                             show State:/Network/Global/IPv6\n\
                             list State:/Network/Service/[^/]+/DNS\n";

/// Asks `scutil` for the links, best first. This blocks.
pub(super) fn read() -> io::Result<Vec<Link>> {
    links(|script| run(Command::new(SCUTIL), script, TIME_LIMIT))
}

/// Returns the links, given a function that runs a script in `scutil` and returns its output.
pub(super) fn links(scutil: impl Fn(&str) -> io::Result<String>) -> io::Result<Vec<Link>> {
    let listing = scutil(LIST_SERVICES)?;
    let services = services(&listing);
    if services.is_empty() {
        return Ok(Vec::new());
    }
    let show = |id| format!("show {SERVICE_PREFIX}{id}/DNS\nshow {SERVICE_PREFIX}{id}/IPv4\n");
    let shown = scutil(&services.iter().map(show).collect::<String>())?;
    let dictionaries = dictionaries(&shown);
    let (pairs, _) = dictionaries.as_chunks();
    let mut links: Vec<_> =
        pairs.iter().take(services.len()).map(|[dns, ipv4]| link(dns, ipv4)).collect();
    // The first link takes all other names, which a VPN for a few zones must not.
    links.sort_by_key(|link| !link.domains.is_empty());
    Ok(links)
}

/// Returns the IDs of the listed services, with the primary service first.
fn services(listing: &str) -> Vec<&str> {
    // An ID goes into the next script, so it must not be able to add a word or a command.
    let is_plain = |id: &&str| {
        id.len() <= MAX_ID_BYTES
            && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
    };
    let keys = listing.lines().filter_map(|line| line.split_once("] = ")).map(|(_, key)| key);
    let ids = keys.filter_map(|key| key.strip_prefix(SERVICE_PREFIX)?.strip_suffix("/DNS"));
    let mut ids: Vec<_> = ids.filter(is_plain).collect();
    let globals = dictionaries(listing);
    let primary = globals.iter().find_map(|global| global.values("PrimaryService").next());
    ids.sort_by_key(|id| (Some(*id) != primary, *id));
    ids.truncate(MAX_SERVICES);
    ids
}

fn link(dns: &Dictionary<'_>, ipv4: &Dictionary<'_>) -> Link {
    // The signature holds the router's hardware address.
    let mut link = Link::on(ipv4.values("NetworkSignature").next());
    link.resolvers.extend(dns.values("ServerAddresses").filter_map(address));
    if let Some(port) = dns.values("ServerPort").find_map(|port| port.parse().ok()) {
        link.resolvers.iter_mut().for_each(|resolver| resolver.set_port(port));
    }
    let domains = dns.values("SupplementalMatchDomains").filter_map(|zone| zone.parse().ok());
    link.domains = domains.take(MAX_DOMAINS).collect();
    link
}

/// The values that `show` has printed for one key. An array has an entry for each of its items.
#[derive(Default)]
struct Dictionary<'a> {
    entries: Vec<(&'a str, &'a str)>,
}

impl<'a> Dictionary<'a> {
    fn values(&self, name: &str) -> impl Iterator<Item = &'a str> {
        self.entries.iter().filter(move |(own, _)| *own == name).map(|(_, value)| *value)
    }
}

/// Parses the output of `show` commands. A missing key gives an empty dictionary, so that each
/// command has one. Each level of nesting is indented by two spaces, and deeper ones are ignored.
fn dictionaries(output: &str) -> Vec<Dictionary<'_>> {
    let mut all = Vec::new();
    let mut array = None;
    for line in output.lines() {
        let text = line.trim_start();
        let indent = line.len() - text.len();
        if line == "<dictionary> {" || text == "No such key" {
            all.push(Dictionary::default());
            array = None;
        }
        let Some(dictionary) = all.last_mut() else { continue };
        match (indent, text.split_once(" : ")) {
            (2, Some((name, "<array> {"))) => array = Some(name),
            (2, entry) => {
                array = None;
                dictionary.entries.extend(entry);
            }
            (4, Some((_, item))) => dictionary.entries.extend(array.map(|name| (name, item))),
            _ => {}
        }
    }
    all
}

/// Runs a program with `script` as its input, and returns its output.
fn run(mut program: Command, script: &str, time_limit: Duration) -> io::Result<String> {
    program.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = program.spawn()?;
    let output = exchange(&mut child, script.into(), time_limit);
    // Killing the program closes its pipes, which also ends a thread that still waits on them.
    let _ = child.kill();
    child.wait()?;
    output
}

fn exchange(child: &mut Child, script: String, time_limit: Duration) -> io::Result<String> {
    let mut input = child.stdin.take().ok_or(ErrorKind::BrokenPipe)?;
    let output = child.stdout.take().ok_or(ErrorKind::BrokenPipe)?;
    let talk = move || {
        input.write_all(script.as_bytes())?;
        drop(input);
        let mut bytes = Vec::new();
        if output.take(MAX_OUTPUT_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_OUTPUT_BYTES {
            return Err(ErrorKind::FileTooLarge.into());
        }
        Ok(String::from_utf8_lossy(&bytes).into())
    };
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().spawn(move || drop(sender.send(talk())))?;
    receiver.recv_timeout(time_limit).map_err(|_| ErrorKind::TimedOut)?
}

#[cfg(test)]
mod tests {
    use super::*;

    const LISTING: &str = include_str!("../../../tests/scutil/listing.txt");
    const SHOWN: &str = include_str!("../../../tests/scutil/shown.txt");

    fn links_in(shown: &str) -> Vec<Link> {
        links(|script| Ok(if script == LIST_SERVICES { LISTING } else { shown }.into())).unwrap()
    }

    #[test]
    fn the_primary_service_comes_first_and_an_odd_id_is_left_out() {
        let wanted = ["7EAA1BB9-0000-4000-8000-000000000001", "0-vpn", "1-ethernet"];
        assert_eq!(services(LISTING), wanted);
        assert!(services("  No such key\n  No such key\n  no keys.\n").is_empty());
    }

    #[test]
    fn a_vpn_for_some_zones_comes_last() {
        let describe = |link: &Link| format!("{:?} {}", link.resolvers, link.domains.len());
        let described: Vec<_> = links_in(SHOWN).iter().map(describe).collect();
        let wanted = [
            "[192.0.2.1:53, [fe80::1%4]:53, [2001:db8::53]:53] 0",
            "[198.51.100.1:53] 0",
            "[10.0.0.53:5353] 1",
        ];
        assert_eq!(described, wanted);
    }

    #[test]
    fn another_router_is_another_network() {
        let hash = |shown: &str| {
            let fixed = std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default();
            std::hash::BuildHasher::hash_one(&fixed, links_in(shown))
        };
        assert_ne!(hash(SHOWN), hash(&SHOWN.replace("00:00:5e:00:53:01", "00:00:5e:00:53:02")));
    }

    #[cfg(unix)]
    #[test]
    fn a_program_is_bounded_in_time_and_in_output() {
        let ample = Duration::from_secs(600);
        assert_eq!(run(Command::new("cat"), "show\n", ample).unwrap(), "show\n");
        let endless = run(Command::new("yes"), "", ample);
        assert_eq!(endless.unwrap_err().kind(), ErrorKind::FileTooLarge);
        let mut silent = Command::new("sleep");
        silent.arg("600");
        assert_eq!(run(silent, "", Duration::ZERO).unwrap_err().kind(), ErrorKind::TimedOut);
    }
}
