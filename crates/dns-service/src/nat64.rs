//! Finds the NAT64 prefix of the network that this machine is on (RFC 7050, RFC 8880).
//!
//! Nothing runs in the background. A change of network is noticed when the prefix is next needed.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use odoh_formats::Nat64Prefix;
use odoh_merge::{Limits, Merger, Ticket};
use odoh_resolver::{Protocol, Sockets, Transport};
use odoh_transport::interfaces;
use odoh_wire::{Flags, Message, Name, Question, Rtype};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::time::{Instant, sleep, timeout};

use crate::forward::NetworkResolvers;

/// The name that has only well-known IPv4 addresses, so that its AAAA records reveal the prefix.
pub(crate) static IPV4_ONLY_NAME: LazyLock<Name> =
    LazyLock::new(|| "ipv4only.arpa".parse().unwrap_or_else(|_| Name::root()));

/// How long the machine is taken to stay on its network, and so how soon a change is noticed.
const RECHECK_NETWORK_AFTER: Duration = Duration::from_secs(1);
/// Bounds on the time after which the network is asked again. Within them, the TTL decides.
const MIN_REFRESH: Duration = Duration::from_secs(10);
const MAX_REFRESH: Duration = Duration::from_secs(600);
/// The times that each resolver is asked, and the pause between them, as a packet may be lost.
const TRIES: u32 = 3;
const RESEND_AFTER: Duration = Duration::from_secs(1);
/// The time allowed for a discovery: its last try, over a round trip of 3 s.
const DISCOVERY_TIME: Duration = Duration::from_secs(5);
/// How long a connection waits for a discovery. A silent resolver must not stop it.
const DISCOVERY_WAIT: Duration = Duration::from_secs(2);
/// One discovery runs for each network. A newer network's replaces the oldest.
const DISCOVERIES: Limits = Limits::running(4, Duration::ZERO);

/// `dns64.prefix`: where the NAT64 prefix comes from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum PrefixSource {
    /// From the network while this machine has IPv6 and no IPv4 route. Otherwise there is none.
    #[default]
    NetworkIfIpv6Only,
    /// From the network's resolvers.
    Network,
    /// From the configuration.
    Fixed(Nat64Prefix),
    /// There is none.
    Off,
}

impl TryFrom<String> for PrefixSource {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "network" => Ok(Self::Network),
            "off" => Ok(Self::Off),
            prefix => prefix
                .parse()
                .map(Self::Fixed)
                .map_err(|error| format!("{error}, or \"network\" or \"off\"")),
        }
    }
}

/// What is known of the prefix on a network that has one, or may have.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Nat64Status {
    Known(Nat64Prefix),
    /// The network with this identity has not answered yet.
    Discovering(u64),
}

impl Nat64Status {
    pub(crate) fn prefix(self) -> Option<Nat64Prefix> {
        match self {
            Self::Known(prefix) => Some(prefix),
            Self::Discovering(_) => None,
        }
    }
}

/// The NAT64 prefix of whichever network this machine is on.
pub struct Nat64 {
    source: PrefixSource,
    resolvers: Arc<NetworkResolvers>,
    state: Mutex<State>,
    discoveries: Merger<u64, ()>,
}

#[derive(Default)]
struct State {
    checked_at: Option<Instant>,
    /// The identity of the network, if it is to be asked for its prefix.
    network: Option<u64>,
    /// What that network has answered.
    finding: Option<Finding>,
}

#[derive(Clone, Copy)]
struct Finding {
    prefix: Option<Nat64Prefix>,
    refresh_at: Instant,
}

impl Nat64 {
    /// Creates the state. No resolver is asked until the prefix is needed.
    pub fn new(source: PrefixSource, resolvers: Arc<NetworkResolvers>) -> Arc<Self> {
        let discoveries = Merger::new(DISCOVERIES);
        Arc::new(Self { source, resolvers, state: Mutex::default(), discoveries })
    }

    /// Returns the prefix, and waits briefly if the network is being asked for it.
    pub async fn prefix(self: &Arc<Self>) -> Option<Nat64Prefix> {
        timeout(DISCOVERY_WAIT, self.settled_prefix()).await.ok()?
    }

    /// Returns the prefix, once any discovery for a new network has ended.
    pub(crate) async fn settled_prefix(self: &Arc<Self>) -> Option<Nat64Prefix> {
        if let Nat64Status::Discovering(network) = self.status()? {
            let _ = self.discover(network)?.wait().await;
        }
        self.status()?.prefix()
    }

    /// Returns `None` if there is no NAT64. Starts a discovery if one is due.
    pub(crate) fn status(self: &Arc<Self>) -> Option<Nat64Status> {
        match self.source {
            PrefixSource::Off => return None,
            PrefixSource::Fixed(prefix) => return Some(Nat64Status::Known(prefix)),
            PrefixSource::Network | PrefixSource::NetworkIfIpv6Only => {}
        }
        let now = Instant::now();
        let mut state = self.state.lock();
        if state.checked_at.is_none_or(|checked_at| now >= checked_at + RECHECK_NETWORK_AFTER) {
            let network = self.network_to_ask();
            let finding = state.finding.filter(|_| network == state.network);
            *state = State { checked_at: Some(now), network, finding };
        }
        let network = state.network?;
        let finding = state.finding;
        drop(state);
        if finding.is_none_or(|finding| finding.refresh_at <= now) {
            // The discovery continues without its ticket.
            drop(self.discover(network));
        }
        match finding {
            Some(finding) => finding.prefix.map(Nat64Status::Known),
            None => Some(Nat64Status::Discovering(network)),
        }
    }

    /// Returns a hash that changes with the network, or `None` if this network is not to be asked.
    fn network_to_ask(&self) -> Option<u64> {
        let is_automatic = self.source == PrefixSource::NetworkIfIpv6Only;
        if is_automatic && interfaces::has_ipv4_route() {
            return None;
        }
        let prefixes = interfaces::ipv6_prefixes();
        let mut hasher = DefaultHasher::new();
        (&prefixes, self.resolvers.identity()).hash(&mut hasher);
        (!is_automatic || !prefixes.is_empty()).then(|| hasher.finish())
    }

    fn discover(self: &Arc<Self>, network: u64) -> Option<Ticket<()>> {
        let this = self.clone();
        let discovery = async move {
            let reply = timeout(DISCOVERY_TIME, this.ask_resolvers()).await.ok().flatten();
            this.record(network, reply);
        };
        self.discoveries.join(network, || discovery).ok()
    }

    /// Asks all the network's resolvers. Returns the first reply with a prefix, else any answer.
    async fn ask_resolvers(&self) -> Option<Message> {
        self.resolvers.refresh().await;
        let resolvers = self.resolvers.resolvers(&IPV4_ONLY_NAME);
        let mut replies: FuturesUnordered<_> = resolvers.into_iter().map(ask).collect();
        let mut answered = None;
        loop {
            // One resolver that has no prefix must not have to wait long for another that is
            // silent.
            let wait = if answered.is_some() { RESEND_AFTER } else { DISCOVERY_TIME };
            match timeout(wait, replies.next()).await {
                Ok(Some(Some(reply))) if prefix_in(&reply).is_some() => return Some(reply),
                Ok(Some(reply)) => answered = answered.or(reply),
                Ok(None) | Err(_) => return answered,
            }
        }
    }

    fn record(&self, network: u64, reply: Option<Message>) {
        let mut state = self.state.lock();
        if state.network != Some(network) {
            return;
        }
        let old = state.finding.and_then(|finding| finding.prefix);
        // A lost reply says nothing about the prefix.
        let prefix = reply.as_ref().map_or(old, prefix_in);
        let records = reply.iter().flat_map(|reply| reply.answer.iter().chain(&reply.authority));
        let ttl = records.map(|record| record.ttl).min().unwrap_or(0);
        let pause = Duration::from_secs(ttl.into()).clamp(MIN_REFRESH, MAX_REFRESH);
        state.finding = Some(Finding { prefix, refresh_at: Instant::now() + pause });
        if prefix.is_some() && prefix != old {
            // The prefix is left out, as it can tell where this machine has been.
            tracing::info!("this network has NAT64, so IPv4-only names get AAAA records");
        }
    }
}

/// Asks one resolver for the AAAA records of `ipv4only.arpa`, and returns its reply if it is an
/// answer.
async fn ask(resolver: SocketAddr) -> Option<Message> {
    let try_after = async |turn| {
        sleep(RESEND_AFTER * turn).await;
        let question = Question::new(IPV4_ONLY_NAME.clone(), Rtype::AAAA);
        let query = Message::query(rand::random(), Flags::RD, question, None);
        Sockets::default().exchange(resolver, Protocol::Udp, &query).await.ok()
    };
    let mut tries: FuturesUnordered<_> = (0..TRIES).map(try_after).collect();
    tries.next().await?.filter(|reply| reply.rcode.is_answer())
}

fn prefix_in(reply: &Message) -> Option<Nat64Prefix> {
    let records = reply.answer.iter().filter(|record| record.rtype == Rtype::AAAA);
    records.flat_map(|record| record.data.addresses(Rtype::AAAA)).find_map(
        |address| match address {
            IpAddr::V6(address) => Nat64Prefix::discover(address),
            IpAddr::V4(_) => None,
        },
    )
}
