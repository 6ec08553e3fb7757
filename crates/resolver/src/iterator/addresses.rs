//! Finds the addresses of a delegation's name servers: from glue and the cache first, then by
//! lookups as they are needed.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use odoh_wire::{DNS_PORT, Name, Rtype};
use rand::seq::SliceRandom;
use tokio::time::timeout;

use super::delegation::Delegation;
use super::state::{Addresses, Context};
use crate::{Failure, Limit, limits};

/// The search for one delegation's addresses, on behalf of one question to its zone.
pub(super) struct AddressSearch<'a> {
    context: Context<'a>,
    delegation: &'a Delegation,
    /// The addresses found so far that may be queried.
    pub(super) found: Vec<SocketAddr>,
    /// The lookups not started yet. They are taken from the end.
    waiting: Vec<AddressQuery>,
    running: FuturesUnordered<BoxFuture<'a, (AddressQuery, Result<Addresses, Failure>)>>,
    /// The name server whose lookup was started most recently.
    latest: Option<Name>,
    /// The number of lookups started.
    fetches: usize,
    /// The failure to report if no address is found.
    pub(super) failure: Failure,
}

/// A lookup of one name server's A or AAAA records.
struct AddressQuery {
    server: Name,
    rtype: Rtype,
    /// Whether the referral already gave an address of this family for the server.
    has_glue: bool,
}

impl<'a> AddressSearch<'a> {
    /// Collects the addresses that are known without a query, and queues lookups for the rest.
    pub(super) fn new(context: Context<'a>, delegation: &'a Delegation) -> Self {
        let iterator = context.iterator;
        let found = delegation.configured.clone();
        let mut search = Self {
            context,
            delegation,
            found,
            waiting: vec![],
            running: FuturesUnordered::new(),
            latest: None,
            fetches: 0,
            failure: Failure::NoServers,
        };
        let mut servers: Vec<_> = delegation.servers.iter().collect();
        servers.shuffle(&mut rand::rng());
        let families = [(iterator.policy.ipv6, Rtype::AAAA), (iterator.policy.ipv4, Rtype::A)];
        for server in servers {
            search.add(&server.glue);
            for (_, rtype) in families.into_iter().filter(|(enabled, _)| *enabled) {
                let has_glue = server.glue.iter().any(|glue| glue.is_ipv4() == (rtype == Rtype::A));
                let query = AddressQuery { server: server.name.clone(), rtype, has_glue };
                match iterator.addresses.get(&(server.name.clone(), rtype)) {
                    Some((addresses, _)) => search.add_fetched(&query, &addresses),
                    None => search.waiting.push(query),
                }
            }
        }
        // Servers without glue go to the end, to be looked up first: they yield new addresses.
        search.waiting.sort_by_key(|query| !query.has_glue);
        search
    }

    fn add(&mut self, addresses: &[IpAddr]) {
        let policy = self.context.iterator.policy;
        for &address in addresses.iter().filter(|address| policy.allows(**address)) {
            let address = SocketAddr::new(address, DNS_PORT);
            if !self.found.contains(&address) {
                self.found.push(address);
            }
        }
    }

    /// Adds the result of a lookup, and any glue that the server's own zone was delegated with.
    /// That glue may be right where the zone's own address record is wrong or missing.
    fn add_fetched(&mut self, query: &AddressQuery, addresses: &[IpAddr]) {
        self.add(addresses);
        if !query.has_glue {
            self.add(&self.context.iterator.delegations.glue_for(&query.server));
        }
    }

    /// Starts another lookup if one is worthwhile, and waits for a result. Returns whether the
    /// caller should choose a server again, instead of settling for its current choice.
    ///
    /// A slow lookup gets a head start and then runs in parallel with the next, because its zone
    /// may be dead.
    pub(super) async fn find_more(&mut self, need: AddressNeed) -> Result<bool, Failure> {
        let has_started = self.start_next(need);
        // With nothing new to start, block on the running lookups only if there is no server to
        // try.
        let wait = match (has_started, need.no_server_left) {
            (true, _) => limits::FETCH_HEAD_START,
            (false, true) => limits::QUESTION_TIME,
            (false, false) => Duration::ZERO,
        };
        let Ok(Some((query, fetched))) = timeout(wait, self.running.next()).await else {
            return Ok(has_started && need.no_server_left);
        };
        match fetched {
            Ok(addresses) => self.add_fetched(&query, &addresses),
            // No query can be sent after these two failures. After any other limit, the known
            // addresses can still be used.
            Err(failure @ (Failure::Limit(Limit::Sends) | Failure::Overloaded)) => {
                return Err(failure);
            }
            Err(failure) => {
                // A lookup of the other address family would fail in the same way.
                self.waiting.retain(|other| other.server != query.server);
                self.add_fetched(&query, &[]);
                if matches!(failure, Failure::DelegationLoop | Failure::Limit(_)) {
                    self.failure = failure;
                }
            }
        }
        Ok(true)
    }

    /// Starts the most promising waiting lookup, if limits allow. Returns whether one was started.
    fn start_next(&mut self, need: AddressNeed) -> bool {
        let context = self.context;
        let Context { dependent_zones, budget, .. } = context;
        let zone = &self.delegation.zone;
        // A server named within the zone can only be looked up by asking that zone. This is a last
        // resort, and needs some other address of the zone to respond.
        let worthwhile = |query: &AddressQuery| match query.server.is_within(zone) {
            true => need.recheck_glue && need.no_server_left && need.zone_responds,
            false => need.recheck_glue || !query.has_glue,
        };
        // While one server's lookup hangs, prefer another server to that server's other family.
        let is_preferred = |query: &AddressQuery| {
            worthwhile(query)
                && (self.running.is_empty() || self.latest.as_ref() != Some(&query.server))
        };
        let next = self
            .waiting
            .iter()
            .rposition(is_preferred)
            .or_else(|| self.waiting.iter().rposition(worthwhile));
        let Some(next) = next else { return false };
        // An outer lookup is already waiting for this zone's servers (RFC 9520 §2.4).
        if dependent_zones.contains(zone) {
            self.failure = Failure::DelegationLoop;
            return false;
        }
        if dependent_zones.len() >= limits::FETCH_DEPTH
            || self.fetches >= limits::FETCHES_PER_DELEGATION
            || budget.charge_address_fetch().is_err()
        {
            self.failure = Limit::AddressFetches.into();
            return false;
        }
        let query = self.waiting.remove(next);
        let dependent_zones = [dependent_zones, std::slice::from_ref(zone)].concat();
        self.fetches += 1;
        self.latest = Some(query.server.clone());
        self.running.push(Box::pin(async move {
            let nested = Context { dependent_zones: &dependent_zones, ..context };
            let fetched = (context.fetch_addresses)(nested, &query.server, query.rtype).await;
            (query, fetched)
        }));
        true
    }
}

/// How urgently a zone query needs more addresses.
#[derive(Clone, Copy)]
pub(super) struct AddressNeed {
    /// Whether every known address has been used up or is down.
    pub(super) no_server_left: bool,
    /// Whether to look up servers that came with glue too, since glue may be out of date.
    pub(super) recheck_glue: bool,
    /// Whether any of the zone's servers has replied, so that it can be asked about its own
    /// servers.
    pub(super) zone_responds: bool,
}
