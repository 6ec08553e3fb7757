//! The addresses of a delegation's servers: glue first, then look-ups on demand.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use odoh_wire::{DNS_PORT, Name, Rtype};
use rand::seq::SliceRandom;
use tokio::time::timeout;

use super::delegation::Delegation;
use super::{Descent, Recursor};
use crate::budget::Budget;
use crate::fact::Content;
use crate::{Failure, Limit, limits};

/// Not validated: a wrong address can only lead to data that then fails to validate. So they are
/// cached apart from the records that answer questions.
pub(super) type Addresses = Arc<[IpAddr]>;

pub(super) struct AddressSearch<'a> {
    recursor: &'a Recursor,
    delegation: &'a Delegation,
    /// Every address found so far that may be asked.
    pub(super) found: Vec<SocketAddr>,
    /// Look-ups not made yet, the next one last.
    waiting: Vec<Lookup>,
    running: FuturesUnordered<BoxFuture<'a, (Lookup, Result<Addresses, Failure>)>>,
    /// The server whose look-up was started last.
    latest: Option<Name>,
    fetches: usize,
    /// Why a look-up was given up, should nothing be found at all.
    pub(super) failure: Failure,
}

struct Lookup {
    server: Name,
    rtype: Rtype,
    has_glue: bool,
}

impl<'a> AddressSearch<'a> {
    pub(super) fn new(recursor: &'a Recursor, delegation: &'a Delegation) -> Self {
        let found = delegation.configured.clone();
        let mut search = Self {
            recursor,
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
        let families = [(recursor.policy.ipv6, Rtype::AAAA), (recursor.policy.ipv4, Rtype::A)];
        for server in servers {
            search.add(&server.glue);
            for (_, rtype) in families.into_iter().filter(|(enabled, _)| *enabled) {
                let has_glue = server.glue.iter().any(|glue| glue.is_ipv4() == (rtype == Rtype::A));
                let lookup = Lookup { server: server.name.clone(), rtype, has_glue };
                match recursor.addresses.get(&(server.name.clone(), rtype)) {
                    Some((addresses, _)) => search.take_in(&lookup, &addresses),
                    None => search.waiting.push(lookup),
                }
            }
        }
        search.waiting.sort_by_key(|lookup| !lookup.has_glue);
        search
    }

    fn add(&mut self, addresses: &[IpAddr]) {
        for &address in addresses.iter().filter(|address| self.recursor.policy.allows(**address)) {
            let address = SocketAddr::new(address, DNS_PORT);
            if !self.found.contains(&address) {
                self.found.push(address);
            }
        }
    }

    /// The server's own zone may have its address wrong where that zone's parent has it right.
    fn take_in(&mut self, lookup: &Lookup, addresses: &[IpAddr]) {
        self.add(addresses);
        if !lookup.has_glue {
            self.add(&self.recursor.delegations.glue_for(&lookup.server));
        }
    }

    /// Makes one more look-up, and says whether there was one to make or to wait for.
    ///
    /// A slow one gets a head start and then runs beside the next, as its zone may be dead.
    pub(super) async fn widen(
        &mut self,
        need: Need,
        seeking: &[Name],
        budget: &'a Budget,
    ) -> Result<bool, Failure> {
        let has_started = self.start_next(need, seeking, budget);
        let wait = match (has_started, need.has_nothing_to_ask) {
            (true, _) => limits::FETCH_HEAD_START,
            (false, true) => limits::QUESTION_TIME,
            (false, false) => Duration::ZERO,
        };
        let Ok(Some((lookup, fetched))) = timeout(wait, self.running.next()).await else {
            return Ok(has_started && need.has_nothing_to_ask);
        };
        match fetched {
            Ok(addresses) => self.take_in(&lookup, &addresses),
            Err(failure @ (Failure::Limit(Limit::Sends) | Failure::Overloaded)) => {
                return Err(failure);
            }
            Err(failure) => {
                // The other type would fail in the same way.
                self.waiting.retain(|other| other.server != lookup.server);
                self.take_in(&lookup, &[]);
                if matches!(failure, Failure::DelegationLoop | Failure::Limit(_)) {
                    self.failure = failure;
                }
            }
        }
        Ok(true)
    }

    fn start_next(&mut self, need: Need, seeking: &[Name], budget: &'a Budget) -> bool {
        let zone = &self.delegation.zone;
        let worthwhile = |lookup: &Lookup| match lookup.server.is_within(zone) {
            true => need.doubts_glue && need.has_nothing_to_ask && need.zone_replies,
            false => need.doubts_glue || !lookup.has_glue,
        };
        // While one server's look-up hangs, another server is the better bet than its other type.
        let is_fresh = |lookup: &Lookup| {
            worthwhile(lookup)
                && (self.running.is_empty() || self.latest.as_ref() != Some(&lookup.server))
        };
        let next = self
            .waiting
            .iter()
            .rposition(is_fresh)
            .or_else(|| self.waiting.iter().rposition(worthwhile));
        let Some(next) = next else { return false };
        if seeking.contains(zone) {
            self.failure = Failure::DelegationLoop;
            return false;
        }
        if seeking.len() >= limits::FETCH_DEPTH
            || self.fetches >= limits::FETCHES_PER_DELEGATION
            || budget.address_fetch().is_err()
        {
            self.failure = Limit::AddressFetches.into();
            return false;
        }
        let (recursor, lookup) = (self.recursor, self.waiting.remove(next));
        let seeking = [seeking, std::slice::from_ref(zone)].concat();
        (self.fetches, self.latest) = (self.fetches + 1, Some(lookup.server.clone()));
        self.running.push(Box::pin(async move {
            let fetched = fetch(recursor, &lookup, &seeking, budget).await;
            (lookup, fetched)
        }));
        true
    }
}

/// How badly an inquiry needs more addresses.
#[derive(Clone, Copy)]
pub(super) struct Need {
    pub(super) has_nothing_to_ask: bool,
    /// Whether to look up servers that came with glue, which may be out of date.
    pub(super) doubts_glue: bool,
    /// Only a zone that replies at all can be asked about its own servers.
    pub(super) zone_replies: bool,
}

fn fetch<'a>(
    recursor: &'a Recursor,
    lookup: &'a Lookup,
    seeking: &'a [Name],
    budget: &'a Budget,
) -> BoxFuture<'a, Result<Addresses, Failure>> {
    let Lookup { server, rtype, .. } = lookup;
    let keep = move |addresses: &Addresses, ttl| {
        let bytes = server.wire().len() + size_of_val(&**addresses);
        recursor.addresses.insert((server.clone(), *rtype), addresses.clone(), ttl, bytes);
    };
    Box::pin(async move {
        let (mut name, mut ttl) = (server.clone(), u32::MAX);
        // RFC 2181 §10.3 forbids an alias here, but zones have them.
        for _ in 0..=limits::ALIASES {
            let reply = Descent::new(recursor, &name, *rtype, budget, seeking).finish().await;
            if matches!(reply, Err(Failure::Silent | Failure::Lame)) {
                keep(&Addresses::default(), limits::FAILURE_TTL);
            }
            let fact = reply?.fact(&name, *rtype);
            ttl = ttl.min(fact.ttl(recursor.ttl));
            if let Some(target) = fact.alias_target() {
                name = target;
                continue;
            }
            let addresses = fact.rrset().into_iter().flat_map(|set| set.addresses());
            let addresses = addresses.take(limits::ADDRESSES_PER_SERVER / 2).collect();
            // For this type alone: some servers say NXDOMAIN when a name merely has no AAAA (RFC 4074).
            keep(&addresses, ttl);
            if matches!(fact.content, Content::NxDomain) {
                budget.note_absent_server();
                return Err(Failure::NoServers);
            }
            return Ok(addresses);
        }
        Err(Limit::Aliases.into())
    })
}
