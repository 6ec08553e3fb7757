//! The addresses of a delegation's servers: glue first, then look-ups, one at a time and on demand.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use odoh_wire::{DNS_PORT, Name, Rtype};
use rand::seq::SliceRandom;

use super::delegation::{Delegation, is_address};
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

    /// Makes one more look-up, and says whether there was one to make. Glue is doubted, and the
    /// zone asked about its own servers, only if `zone_replies`.
    pub(super) async fn widen(
        &mut self,
        zone_replies: bool,
        seeking: &[Name],
        budget: &Budget,
    ) -> Result<bool, Failure> {
        let zone = &self.delegation.zone;
        let worthwhile =
            |lookup: &Lookup| zone_replies || !(lookup.has_glue || lookup.server.is_within(zone));
        let Some(next) = self.waiting.iter().rposition(worthwhile) else { return Ok(false) };
        if seeking.contains(zone) {
            self.failure = Failure::DelegationLoop;
            return Ok(false);
        }
        if seeking.len() >= limits::FETCH_DEPTH
            || self.fetches >= limits::FETCHES_PER_DELEGATION
            || budget.address_fetch().is_err()
        {
            self.failure = Limit::AddressFetches.into();
            return Ok(false);
        }
        self.fetches += 1;
        let lookup = self.waiting.remove(next);
        let seeking = [seeking, std::slice::from_ref(zone)].concat();
        match self.fetch(&lookup, &seeking, budget).await {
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

    fn fetch<'b>(
        &'b self,
        &Lookup { ref server, rtype, .. }: &'b Lookup,
        seeking: &'b [Name],
        budget: &'b Budget,
    ) -> BoxFuture<'b, Result<Addresses, Failure>> {
        let recursor = self.recursor;
        let keep = move |rtype, addresses: &Addresses, ttl| {
            let bytes = server.wire().len() + size_of_val(&**addresses);
            recursor.addresses.insert((server.clone(), rtype), addresses.clone(), ttl, bytes);
        };
        Box::pin(async move {
            let (mut name, mut ttl) = (server.clone(), u32::MAX);
            // RFC 2181 §10.3 forbids an alias here, but zones have them.
            for _ in 0..=limits::ALIASES {
                let reply = Descent::new(recursor, &name, rtype, budget, seeking).finish().await?;
                let fact = reply.fact(&name, rtype);
                ttl = ttl.min(fact.ttl(recursor.ttl));
                if let Some(target) = fact.alias_target() {
                    name = target;
                    continue;
                }
                let set = fact.rrset().filter(|set| is_address(set.rtype));
                let addresses = set.into_iter().flat_map(|set| set.addresses());
                let addresses = addresses.take(limits::ADDRESSES_PER_SERVER / 2).collect();
                keep(rtype, &addresses, ttl);
                if matches!(fact.content, Content::NxDomain) {
                    budget.note_absent_server();
                    keep(if rtype == Rtype::A { Rtype::AAAA } else { Rtype::A }, &addresses, ttl);
                    return Err(Failure::NoServers);
                }
                return Ok(addresses);
            }
            Err(Limit::Aliases.into())
        })
    }
}
