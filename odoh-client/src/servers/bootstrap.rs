//! Finds the addresses of relays, targets and list hosts, without asking this client or a target:
//! any address that a target returns may be one that it watches.
//!
//! Nothing found here is trusted. TLS decides whether the address is the host's.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use odoh_daemon::{StateDir, StateError, StateFile};
use odoh_formats::{Host, Stamp};
use odoh_merge::{Limits, Merger, Ticket};
use odoh_resolver::{Protocol, Sockets, Transport};
use odoh_transport::client::Lookup;
use odoh_wire::{DNS_PORT, Edns, Flags, Message, Name, Question, Rtype};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::builtin;

/// The head start that each resolver has over the next.
const STAGGER: Duration = Duration::from_millis(250);
/// How long a look-up may take: under half of a query's time, so that the query can still be sent.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the other address family is waited for, once one has been answered.
const OTHER_FAMILY_WAIT: Duration = Duration::from_millis(100);
/// The least time between look-ups of a host that has no working address.
const RETRY_PAUSE: Duration = Duration::from_secs(1);
/// The time between look-ups of a host whose address works.
const REFRESH_AFTER: Duration = Duration::from_secs(3_600);
/// The limit on concurrent look-ups. Their waiters are queries, which the DNS service limits.
const LOOKUPS: Limits = Limits::running(64, Duration::MAX);
/// The option code of EDNS Client Subnet (RFC 7871).
const CLIENT_SUBNET: u16 = 8;
/// An IPv4 subnet with a prefix length of 0, which forbids a resolver to tell the host's operator
/// where we are.
const EMPTY_SUBNET: [u8; 4] = [0, 1, 0, 0];
/// The most addresses kept for one host, half for each family, so that a reply cannot bloat the
/// state file.
const MAX_ADDRESSES: usize = 8;
/// The most hosts kept. Server lists change over the years, and nothing else removes an old host.
const MAX_HOSTS: usize = 256;

/// The addresses last found for each host, which let the client start without a look-up.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Saved {
    hosts: BTreeMap<String, Vec<IpAddr>>,
}

impl StateFile for Saved {
    const NAME: &str = "addresses.json";
    const VERSION: u32 = 1;
}

/// The host look-up of the client's HTTPS connections.
pub(crate) struct Bootstrap {
    /// The configured resolvers. `None` selects those in the host's stamp, then the built-in ones.
    resolvers: Option<Vec<SocketAddr>>,
    stamps: Mutex<HashMap<Host, Stamp>>,
    saved: Mutex<Saved>,
    /// When each host was last looked up, or first used.
    checked: Mutex<HashMap<String, Instant>>,
    lookups: Merger<String, ()>,
    /// A handle for background look-ups, which outlive the `&self` that `Lookup` is given.
    this: Weak<Self>,
    sockets: Sockets,
    state: Option<StateDir>,
}

impl Bootstrap {
    pub(crate) fn new(
        resolvers: Option<Vec<SocketAddr>>,
        state: Option<StateDir>,
    ) -> Result<Arc<Self>, StateError> {
        let saved = state.as_ref().map(StateDir::load_if_readable).transpose()?;
        let saved = Mutex::new(saved.flatten().unwrap_or_default());
        Ok(Arc::new_cyclic(|this| Self {
            resolvers,
            stamps: Mutex::default(),
            saved,
            checked: Mutex::default(),
            lookups: Merger::new(LOOKUPS),
            this: this.clone(),
            sockets: Sockets::default(),
            state,
        }))
    }

    /// Looks a host up in the background, unless that was done within `pause`.
    fn refresh(&self, name: &str, pause: Duration) -> Option<Ticket<()>> {
        if self.checked.lock().get(name).is_some_and(|checked| checked.elapsed() < pause) {
            return None;
        }
        let this = self.this.upgrade()?;
        let host = name.to_owned();
        let look_up = async move {
            let found = this.look_up(&host).await;
            if !found.is_empty() {
                this.save(&host, found);
            }
            this.checked.lock().insert(host, Instant::now());
        };
        self.lookups.join(name.into(), || look_up).ok()
    }

    pub(crate) fn set_stamps(&self, stamps: HashMap<Host, Stamp>) {
        *self.stamps.lock() = stamps;
    }

    fn stamp(&self, name: &str) -> Option<Stamp> {
        self.stamps.lock().get(&Host::Name(name.into())).cloned()
    }

    /// Returns the addresses that need no look-up: the one in the host's stamp, and the saved ones.
    fn known_addresses(&self, name: &str) -> Vec<IpAddr> {
        let saved = self.saved.lock().hosts.get(name).cloned().unwrap_or_default();
        let stamped = self.stamp(name).and_then(|stamp| stamp.address);
        stamped.filter(|address| !saved.contains(address)).into_iter().chain(saved).collect()
    }

    fn resolvers_for(&self, name: &str) -> Vec<SocketAddr> {
        self.resolvers.clone().unwrap_or_else(|| {
            let own = self.stamp(name).map(|stamp| stamp.bootstrap).unwrap_or_default();
            // A loopback resolver in a stamp could be this client itself.
            let remote = own.into_iter().filter(|address| !address.is_loopback());
            remote.chain(builtin::BOOTSTRAP).map(|address| (address, DNS_PORT).into()).collect()
        })
    }

    /// Asks for a host's IPv4 and IPv6 addresses at once. Returns none if the look-up fails.
    async fn look_up(&self, host: &str) -> Vec<IpAddr> {
        let Ok(name) = host.parse::<Name>() else { return Vec::new() };
        let resolvers = self.resolvers_for(host);
        let ask = |rtype| {
            timeout(LOOKUP_TIMEOUT, self.ask(Question::new(name.clone(), rtype), &resolvers))
        };
        let mut families: FuturesUnordered<_> =
            [Rtype::A, Rtype::AAAA].map(ask).into_iter().collect();
        let mut found = Vec::new();
        let wait =
            |found: &Vec<_>| if found.is_empty() { LOOKUP_TIMEOUT } else { OTHER_FAMILY_WAIT };
        while let Ok(Some(addresses)) = timeout(wait(&found), families.next()).await {
            found.extend(addresses.unwrap_or_default().into_iter().take(MAX_ADDRESSES / 2));
        }
        found.sort();
        found
    }

    /// Asks the resolvers at staggered times, and returns the addresses in the first answer.
    async fn ask(&self, question: Question, resolvers: &[SocketAddr]) -> Vec<IpAddr> {
        let rtype = question.rtype;
        let edns =
            Edns { options: vec![(CLIENT_SUBNET, EMPTY_SUBNET[..].into())], ..Edns::new(false) };
        let query = &Message::query(rand::random(), Flags::RD, question, Some(edns));
        let ask_one = |(turn, resolver): (u32, &SocketAddr)| {
            let resolver = *resolver;
            async move {
                sleep(STAGGER * turn).await;
                match self.sockets.exchange(resolver, Protocol::Udp, query).await {
                    Ok(reply) if reply.flags.has(Flags::TC) => {
                        self.sockets.exchange(resolver, Protocol::Tcp, query).await
                    }
                    reply => reply,
                }
            }
        };
        let mut replies: FuturesUnordered<_> = (0..).zip(resolvers).map(ask_one).collect();
        while let Some(reply) = replies.next().await {
            if let Some(reply) = reply.ok().filter(|reply| reply.rcode.is_answer()) {
                let records = reply.answer.iter().filter(|record| record.rtype == rtype);
                return records.flat_map(|record| record.data.addresses(rtype)).collect();
            }
        }
        Vec::new()
    }

    fn save(&self, name: &str, addresses: Vec<IpAddr>) {
        let mut saved = self.saved.lock();
        if saved.hosts.get(name) != Some(&addresses) {
            if saved.hosts.len() >= MAX_HOSTS {
                saved.hosts.pop_first();
            }
            saved.hosts.insert(name.into(), addresses);
            if let Some(state) = &self.state {
                state.save_or_warn(&*saved);
            }
        }
    }
}

impl Lookup for Bootstrap {
    fn addresses<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Vec<IpAddr>> {
        Box::pin(async move {
            if name == "localhost" || name.ends_with(".localhost") {
                return vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
            }
            if !self.known_addresses(name).is_empty() {
                // The first use counts as a look-up, so that a start sends none. It is backdated,
                // so that a saved address that fails can be looked up at once.
                self.checked
                    .lock()
                    .entry(name.into())
                    .or_insert_with(|| Instant::now() - RETRY_PAUSE);
                self.refresh(name, REFRESH_AFTER);
            } else if let Some(mut lookup) = self.refresh(name, RETRY_PAUSE) {
                let _ = lookup.wait().await;
            }
            self.known_addresses(name)
        })
    }

    fn forget(&self, name: &str) {
        self.refresh(name, RETRY_PAUSE);
    }

    fn certificate_pins(&self, host: &Host) -> Vec<[u8; 32]> {
        self.stamps.lock().get(host).map(|stamp| stamp.certificate_pins.clone()).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn version_1_opens_whole() {
        odoh_testnet::opens_whole::<super::Saved>(include_str!(
            "../../tests/state-v1/addresses.json"
        ));
    }
}
