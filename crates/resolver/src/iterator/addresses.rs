//! Finds the addresses of a delegation's name servers: from glue and the cache first, then by
//! lookups as they are needed.

use std::cmp::Reverse;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::task::{self, Poll};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use odoh_wire::{DNS_PORT, Name, Rtype};
use tokio::time::Instant;

use super::delegation::{Delegation, NameServer};
use super::state::{AddressQuery, Context, Fetched};
use crate::{Failure, Limit, limits};

/// The search for one delegation's addresses, on behalf of one question to its zone.
pub(super) struct AddressSearch<'a> {
    context: Context<'a>,
    delegation: Arc<Delegation>,
    /// The addresses found so far that may be queried.
    pub(super) found: Vec<SocketAddr>,
    /// Whether the servers that came with glue have been queued. Most questions never need that.
    has_queued_all: bool,
    /// The lookups not started yet. They are taken from the end.
    waiting: Vec<Lookup>,
    running: Vec<(Lookup, BoxFuture<'a, Result<Fetched, Failure>>)>,
    /// The time until which the latest lookup runs alone.
    head_start_ends: Option<Instant>,
    /// The number of lookups started.
    fetches: usize,
    /// The failure to report if no address is found.
    pub(super) failure: Failure,
}

/// A lookup of one name server's A or AAAA records.
#[derive(Clone)]
struct Lookup {
    server: Name,
    rtype: Rtype,
    prospect: Prospect,
}

/// What a lookup can add. Later variants are looked up first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Prospect {
    /// The referral gave an address of this family, which may be out of date.
    CheckGlue,
    /// Something is known of the server: its other family, or glue from its own zone's delegation.
    MoreAddresses,
    /// Nothing is known of the server.
    NewServer,
}

/// How urgently a zone query needs more addresses.
#[derive(Clone, Copy)]
pub(super) struct AddressNeed {
    /// Whether every known address has been used up or is held down.
    pub(super) no_server_left: bool,
    /// Whether to look up servers that came with glue too, since glue may be out of date.
    pub(super) recheck_glue: bool,
    /// Whether any of the zone's servers has replied, so that it can be asked about its own
    /// servers.
    pub(super) zone_responds: bool,
}

impl<'a> AddressSearch<'a> {
    /// Collects the addresses that are known without a query.
    pub(super) fn new(context: Context<'a>, delegation: &Arc<Delegation>) -> Self {
        let mut search = Self {
            context,
            delegation: delegation.clone(),
            found: delegation.configured.clone(),
            has_queued_all: false,
            waiting: Vec::new(),
            running: Vec::new(),
            head_start_ends: None,
            fetches: 0,
            failure: Failure::NoServers,
        };
        for server in &delegation.servers {
            if server.glue.is_empty() {
                search.queue(server);
            } else {
                search.add(&server.glue);
            }
        }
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

    /// Adds the glue with which the server's own zone was delegated, and returns whether there is
    /// any. Hosting providers often serve their own zone from their customers' servers, and this
    /// then saves the lookup. It may also be right where the address record is wrong or missing.
    fn add_borrowed_glue(&mut self, server: &Name) -> bool {
        let glue = self.context.iterator.delegations.glue_for(server, self.context.state);
        self.add(&glue);
        !glue.is_empty()
    }

    /// Adds what the caches know of a server, and queues lookups for the rest.
    fn queue(&mut self, server: &NameServer) {
        let iterator = self.context.iterator;
        let mut is_known = !server.glue.is_empty() || self.add_borrowed_glue(&server.name);
        let mut missing = Vec::new();
        for rtype in iterator.address_types() {
            match iterator.addresses.get(&(server.name.clone(), rtype)) {
                Some((addresses, _)) => {
                    self.add(&addresses);
                    is_known = true;
                }
                None => missing.push(rtype),
            }
        }
        for rtype in missing.into_iter().rev() {
            let has_glue = server.glue.iter().any(|glue| glue.is_ipv4() == (rtype == Rtype::A));
            let prospect = match (has_glue, is_known) {
                (true, _) => Prospect::CheckGlue,
                (false, true) => Prospect::MoreAddresses,
                (false, false) => Prospect::NewServer,
            };
            self.waiting.push(Lookup { server: server.name.clone(), rtype, prospect });
        }
    }

    pub(super) fn is_running(&self) -> bool {
        !self.running.is_empty()
    }

    /// Returns whether the delegation has a server of which nothing is known.
    pub(super) fn is_incomplete(&self) -> bool {
        let running = self.running.iter().map(|(lookup, _)| lookup);
        running.chain(&self.waiting).any(|lookup| lookup.prospect == Prospect::NewServer)
    }

    /// Looks for more addresses in the cache, or else starts a lookup if one is worthwhile. Returns
    /// the time at which another lookup could start.
    ///
    /// A slow lookup gets a head start and then runs in parallel with the next, because its zone
    /// may be dead.
    pub(super) fn find_more(&mut self, need: AddressNeed, now: Instant) -> Option<Instant> {
        if !std::mem::replace(&mut self.has_queued_all, true) {
            let known = self.found.len();
            let delegation = self.delegation.clone();
            for server in delegation.servers.iter().filter(|server| !server.glue.is_empty()) {
                self.queue(server);
            }
            if self.found.len() > known {
                return None;
            }
        }
        if self.is_running() && self.head_start_ends.is_some_and(|end| now < end) {
            return self.head_start_ends;
        }
        // A server named within the zone can only be looked up by asking that zone. This is a last
        // resort, and needs some other address of the zone to respond.
        let zone = self.delegation.zone.clone();
        let has_started = self.start_next(|lookup| match lookup.server.is_within(&zone) {
            true => need.recheck_glue && need.no_server_left && need.zone_responds,
            false => need.recheck_glue || lookup.prospect != Prospect::CheckGlue,
        });
        self.head_start_ends = has_started.then(|| now + limits::FETCH_HEAD_START);
        self.head_start_ends
    }

    /// Starts lookups for up to `most` servers of which nothing is known. Returns their number.
    pub(super) fn find_new_servers(&mut self, most: usize) -> usize {
        let most = most.min(self.context.state.absent_servers_left(&self.delegation));
        while self.running.len() < most {
            let running: Vec<_> =
                self.running.iter().map(|(lookup, _)| lookup.server.clone()).collect();
            let is_new = |lookup: &Lookup| {
                lookup.prospect == Prospect::NewServer && !running.contains(&lookup.server)
            };
            if !self.start_next(is_new) {
                break;
            }
        }
        self.running.len()
    }

    /// Starts the most promising worthwhile lookup, if limits allow. Returns whether it did.
    fn start_next(&mut self, is_worthwhile: impl Fn(&Lookup) -> bool) -> bool {
        let context = self.context;
        let Context { dependent_zones, state, .. } = context;
        let zone = &self.delegation.zone;
        // While one server's lookup hangs, prefer another server to that server's other family.
        let promise = |(_, lookup): &(usize, &Lookup)| {
            let hangs = self.running.iter().any(|(running, _)| running.server == lookup.server);
            (!hangs, lookup.prospect)
        };
        let worthwhile = self.waiting.iter().enumerate().filter(|(_, next)| is_worthwhile(next));
        let Some((next, _)) = worthwhile.max_by_key(promise) else { return false };
        // An outer lookup is already waiting for this zone's servers (RFC 9520 §2.4).
        if dependent_zones.contains(zone) {
            self.failure = Failure::DelegationLoop;
            return false;
        }
        if dependent_zones.len() >= limits::FETCH_DEPTH
            || self.fetches >= limits::FETCHES_PER_DELEGATION
            || state.absent_servers_left(&self.delegation) == 0
            || state.budget.charge_address_fetch().is_err()
        {
            self.failure = Limit::AddressFetches.into();
            return false;
        }
        let lookup = self.waiting.remove(next);
        let query = AddressQuery {
            server: lookup.server.clone(),
            rtype: lookup.rtype,
            accepts_glue: lookup.prospect == Prospect::NewServer,
        };
        let dependent_zones = [dependent_zones, std::slice::from_ref(zone)].concat();
        self.fetches += 1;
        let fetch = async move {
            let nested = Context { dependent_zones: &dependent_zones, ..context };
            (context.fetch_addresses)(nested, query).await
        };
        self.running.push((lookup, fetch.boxed()));
        true
    }

    /// Drives the running lookups until one ends. Returns whether it has found a new address, and
    /// fails if no further query can be sent.
    pub(super) fn poll_lookup(
        &mut self,
        cx: &mut task::Context<'_>,
    ) -> Poll<Result<bool, Failure>> {
        for index in 0..self.running.len() {
            let (_, fetch) = &mut self.running[index];
            if let Poll::Ready(fetched) = fetch.poll_unpin(cx) {
                let (lookup, _) = self.running.remove(index);
                let known = self.found.len();
                return Poll::Ready(
                    self.handle(lookup, fetched).map(|()| self.found.len() > known),
                );
            }
        }
        Poll::Pending
    }

    fn handle(&mut self, lookup: Lookup, fetched: Result<Fetched, Failure>) -> Result<(), Failure> {
        match fetched {
            Ok(Fetched::Addresses(addresses)) => {
                self.add(&addresses);
                if !addresses.is_empty() {
                    self.mark_as_known(&lookup.server);
                }
            }
            // The same referral usually has glue for the other servers too.
            Ok(Fetched::Glue) => {
                self.waiting.push(lookup.clone());
                self.mark_as_known(&lookup.server);
                for server in self.delegation.clone().servers.iter() {
                    if server.glue.is_empty() && self.add_borrowed_glue(&server.name) {
                        self.mark_as_known(&server.name);
                    }
                }
            }
            // After any other limit, the known addresses can still be used.
            Err(failure @ (Failure::Limit(Limit::Sends) | Failure::Overloaded)) => {
                return Err(failure);
            }
            Err(failure) => {
                if matches!(failure, Failure::DelegationLoop | Failure::Limit(_)) {
                    self.failure = failure;
                }
                // A lookup of the other address family would fail in the same way.
                self.waiting.retain(|other| other.server != lookup.server);
                // Servers under the same domain often disappear together, so try the others first.
                self.waiting.sort_by_cached_key(|other| {
                    let is_sibling = other.server.parent() == lookup.server.parent();
                    Reverse((
                        is_sibling,
                        other.server.common_ancestor(&lookup.server).label_count(),
                    ))
                });
            }
        }
        self.add_borrowed_glue(&lookup.server);
        Ok(())
    }

    fn mark_as_known(&mut self, server: &Name) {
        for lookup in self.waiting.iter_mut().filter(|lookup| lookup.server == *server) {
            lookup.prospect = lookup.prospect.min(Prospect::MoreAddresses);
        }
    }
}
