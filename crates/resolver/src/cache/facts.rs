//! The record cache. Only what has been through the validator gets in, with its verdict.

use std::sync::Arc;

use odoh_wire::dnssec::Rrsig;
use odoh_wire::{Name, Rrset, Rtype};

use super::TimedCache;
use crate::Clock;
use crate::fact::{Content, Fact, Judged, Security};

pub(crate) struct Facts(TimedCache<(Name, Slot), (Arc<Fact>, Security)>);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Slot {
    Type(Rtype),
    /// A CNAME, which answers for nearly every type.
    Alias,
    /// A secure NXDOMAIN, which answers for every type and every name below. An unsigned one may
    /// come from a server that says so for a mere lack of one type.
    Absent,
    /// A wildcard's records as they were seen in a secure expansion.
    Wildcard(Rtype),
}

/// These stand beside a CNAME, or in another zone than it.
fn follows_cname(rtype: Rtype) -> bool {
    !matches!(rtype, Rtype::CNAME | Rtype::ANY | Rtype::DS | Rtype::DNSKEY)
        && !rtype.is_dnssec_proof()
}

impl Facts {
    pub(crate) fn new(bytes: u64, clock: Arc<dyn Clock>) -> Self {
        Self(TimedCache::new(bytes, clock))
    }

    fn at(&self, name: &Name, slot: Slot) -> Option<Judged> {
        let ((fact, security), ttl) = self.0.get(&(name.clone(), slot))?;
        Some(Judged { fact, security, ttl })
    }

    pub(crate) fn get(&self, name: &Name, rtype: Rtype) -> Option<Judged> {
        let alias = || follows_cname(rtype).then(|| self.at(name, Slot::Alias))?;
        self.at(name, Slot::Type(rtype)).or_else(alias)
    }

    /// The NXDOMAIN cut (RFC 8020), by an ancestor below `top` or the name itself.
    pub(crate) fn absent_ancestor(&self, name: &Name, rtype: Rtype, top: &Name) -> Option<Judged> {
        let mut ancestors = name.ancestors().take_while(|ancestor| ancestor.is_below(top));
        let absent = ancestors.find_map(|ancestor| self.at(&ancestor, Slot::Absent))?;
        Some(absent.restated_for(name, rtype))
    }

    /// The records of `wildcard` that answer `rtype`, and the seconds that they have left.
    pub(crate) fn wildcard(&self, wildcard: &Name, rtype: Rtype) -> Option<(Content, u32)> {
        let alias =
            || follows_cname(rtype).then(|| self.at(wildcard, Slot::Wildcard(Rtype::CNAME)))?;
        let judged = self.at(wildcard, Slot::Wildcard(rtype)).or_else(alias)?;
        let set = judged.fact.rrset()?.clone();
        let content = if set.rtype == rtype { Content::Records(set) } else { Content::Cname(set) };
        Some((content, judged.ttl))
    }

    pub(crate) fn insert(&self, Judged { fact, security, ttl }: &Judged) {
        let put = |name: &Name, slot, ttl| {
            self.0.insert((name.clone(), slot), (fact.clone(), *security), ttl, fact.footprint());
        };
        let own = Slot::Type(fact.rtype);
        let slot = match (&fact.content, security) {
            // For all of its time even with a TTL of 0, or it would be validated over and over.
            (_, Security::Bogus(reason)) => return put(&fact.name, own, reason.ttl()),
            (Content::Cname(_), _) if follows_cname(fact.rtype) => Slot::Alias,
            (Content::NxDomain, Security::Secure) => Slot::Absent,
            _ => own,
        };
        if slot != own {
            self.0.remove(&(fact.name.clone(), own));
        }
        put(&fact.name, slot, *ttl);
        if let (Security::Secure, Some(set)) = (security, fact.rrset())
            && let Some(wildcard) = wildcard_source(set)
        {
            put(&wildcard, Slot::Wildcard(set.rtype), *ttl);
        }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.0.bytes()
    }
}

/// The validator puts the signature that verified first.
fn wildcard_source(set: &Rrset) -> Option<Name> {
    Rrsig::parse(set.signatures.first()?)?.wildcard_source(&set.name)
}
