//! The addresses of a delegation's servers: glue first, then look-ups on demand.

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

pub(super) struct AddressSearch<'a> {
    context: Context<'a>,
    delegation: &'a Delegation,
    /// Every address found so far that may be asked.
    pub(super) found: Vec<SocketAddr>,
    /// Look-ups not made yet, the next one last.
    waiting: Vec<AddressQuery>,
    running: FuturesUnordered<BoxFuture<'a, (AddressQuery, Result<Addresses, Failure>)>>,
    /// The server whose look-up was started last.
    latest: Option<Name>,
    fetches: usize,
    /// Why a look-up was given up, should nothing be found at all.
    pub(super) failure: Failure,
}

struct AddressQuery {
    server: Name,
    rtype: Rtype,
    has_glue: bool,
}

impl<'a> AddressSearch<'a> {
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

    /// The server's own zone may have its address wrong where that zone's parent has it right.
    fn add_fetched(&mut self, query: &AddressQuery, addresses: &[IpAddr]) {
        self.add(addresses);
        if !query.has_glue {
            self.add(&self.context.iterator.delegations.glue_for(&query.server));
        }
    }

    /// Makes one more look-up, and says whether there was one to make or to wait for.
    ///
    /// A slow one gets a head start and then runs beside the next, as its zone may be dead.
    pub(super) async fn find_more(&mut self, need: AddressNeed) -> Result<bool, Failure> {
        let has_started = self.start_next(need);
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
            Err(failure @ (Failure::Limit(Limit::Sends) | Failure::Overloaded)) => {
                return Err(failure);
            }
            Err(failure) => {
                // The other type would fail in the same way.
                self.waiting.retain(|other| other.server != query.server);
                self.add_fetched(&query, &[]);
                if matches!(failure, Failure::DelegationLoop | Failure::Limit(_)) {
                    self.failure = failure;
                }
            }
        }
        Ok(true)
    }

    fn start_next(&mut self, need: AddressNeed) -> bool {
        let context = self.context;
        let Context { dependent_zones, budget, .. } = context;
        let zone = &self.delegation.zone;
        let worthwhile = |query: &AddressQuery| match query.server.is_within(zone) {
            true => need.recheck_glue && need.no_server_left && need.zone_responds,
            false => need.recheck_glue || !query.has_glue,
        };
        // While one server's look-up hangs, another server is the better bet than its other type.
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

/// How badly an inquiry needs more addresses.
#[derive(Clone, Copy)]
pub(super) struct AddressNeed {
    pub(super) no_server_left: bool,
    /// Whether to look up servers that came with glue, which may be out of date.
    pub(super) recheck_glue: bool,
    /// Only a zone that replies at all can be asked about its own servers.
    pub(super) zone_responds: bool,
}
