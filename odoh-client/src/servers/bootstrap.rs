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

use crate::servers::builtin;

/// The head start that each resolver has over the next.
const STAGGER: Duration = Duration::from_millis(250);
const LOOKUP_TIME: Duration = Duration::from_secs(2);
/// How long the other address family is waited for, once one has been answered.
const OTHER_FAMILY_TIME: Duration = Duration::from_millis(100);
/// The least time between look-ups of a host that has no address that works, and of one that has.
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const REFRESH_AFTER: Duration = Duration::from_secs(3_600);
/// Hosts are few, and waiters are queries, which the answer path bounds.
const LOOKUPS: Limits = Limits::running(64, Duration::MAX);
/// EDNS Client Subnet with no bits: a resolver must not tell the host's operator where we are.
const NO_SUBNET: (u16, [u8; 4]) = (8, [0, 1, 0, 0]);
/// Kept for one host, and hosts kept in all. Lists change over the years.
const MAX_ADDRESSES: usize = 8;
const MAX_HOSTS: usize = 256;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Saved {
    hosts: BTreeMap<String, Vec<IpAddr>>,
}

impl StateFile for Saved {
    const NAME: &str = "addresses.json";
    const VERSION: u32 = 1;
}

pub(crate) struct Bootstrap {
    /// `None` for the built-in ones, which a stamp's own may join.
    resolvers: Option<Vec<SocketAddr>>,
    stamps: Mutex<HashMap<Host, Stamp>>,
    saved: Mutex<Saved>,
    /// When each host was last looked up, or first used.
    checked: Mutex<HashMap<String, Instant>>,
    lookups: Merger<String, ()>,
    this: Weak<Self>,
    sockets: Sockets,
    state: StateDir,
}

impl Bootstrap {
    pub(crate) fn new(
        resolvers: Option<Vec<SocketAddr>>,
        state: StateDir,
    ) -> Result<Arc<Self>, StateError> {
        let saved = Mutex::new(state.load_if_readable()?.unwrap_or_default());
        let ((stamps, checked, sockets), lookups) = (Default::default(), Merger::new(LOOKUPS));
        Ok(Arc::new_cyclic(|this| Self {
            resolvers,
            stamps,
            saved,
            checked,
            lookups,
            this: this.clone(),
            sockets,
            state,
        }))
    }

    /// Looks a host up in the background, unless that was done within `pause`.
    fn refresh(&self, name: &str, pause: Duration) -> Option<Ticket<()>> {
        if self.checked.lock().get(name).is_some_and(|checked| checked.elapsed() < pause) {
            return None;
        }
        let (this, host) = (self.this.upgrade()?, name.to_owned());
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

    fn known(&self, name: &str) -> Vec<IpAddr> {
        let saved = self.saved.lock().hosts.get(name).cloned().unwrap_or_default();
        let stamped = self.stamp(name).and_then(|stamp| stamp.address);
        stamped.filter(|address| !saved.contains(address)).into_iter().chain(saved).collect()
    }

    fn resolvers_for(&self, name: &str) -> Vec<SocketAddr> {
        self.resolvers.clone().unwrap_or_else(|| {
            let own = self.stamp(name).map(|stamp| stamp.bootstrap).unwrap_or_default();
            let remote = own.into_iter().filter(|address| !address.is_loopback());
            remote.chain(builtin::BOOTSTRAP).map(|address| (address, DNS_PORT).into()).collect()
        })
    }

    async fn look_up(&self, host: &str) -> Vec<IpAddr> {
        let (Ok(name), resolvers) = (host.parse::<Name>(), self.resolvers_for(host)) else {
            return Vec::new();
        };
        let ask =
            |rtype| timeout(LOOKUP_TIME, self.ask(Question::new(name.clone(), rtype), &resolvers));
        let mut families: FuturesUnordered<_> =
            [Rtype::A, Rtype::AAAA].map(ask).into_iter().collect();
        let mut found = Vec::new();
        let wait = |found: &Vec<_>| if found.is_empty() { LOOKUP_TIME } else { OTHER_FAMILY_TIME };
        while let Ok(Some(addresses)) = timeout(wait(&found), families.next()).await {
            found.extend(addresses.unwrap_or_default().into_iter().take(MAX_ADDRESSES / 2));
        }
        found.sort();
        found
    }

    /// The first resolver to answer decides.
    async fn ask(&self, question: Question, resolvers: &[SocketAddr]) -> Vec<IpAddr> {
        let rtype = question.rtype;
        let edns =
            Edns { options: vec![(NO_SUBNET.0, NO_SUBNET.1[..].into())], ..Edns::new(false) };
        let query = &Message::query(rand::random(), Flags::RD, question, Some(edns));
        let ask_one = |(turn, resolver): (u32, &SocketAddr)| {
            let resolver = *resolver;
            async move {
                sleep(STAGGER * turn).await;
                match self.sockets.exchange(resolver, Protocol::Udp, query).await {
                    Ok(cut) if cut.flags.has(Flags::TC) => {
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
            self.state.save_or_warn(&*saved);
        }
    }
}

impl Lookup for Bootstrap {
    fn addresses<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Vec<IpAddr>> {
        Box::pin(async move {
            if name == "localhost" || name.ends_with(".localhost") {
                return vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
            }
            if !self.known(name).is_empty() {
                self.checked
                    .lock()
                    .entry(name.into())
                    .or_insert_with(|| Instant::now() - RETRY_PAUSE);
                self.refresh(name, REFRESH_AFTER);
            } else if let Some(mut lookup) = self.refresh(name, RETRY_PAUSE) {
                let _ = lookup.wait().await;
            }
            self.known(name)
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
