//! The record cache. Only what has been through the validator gets in, with its verdict.

use std::sync::Arc;

use odoh_wire::dnssec::Rrsig;
use odoh_wire::{Name, Rrset, Rtype};

use super::ttl_cache::TtlCache;
use crate::Clock;
use crate::lookup::{Content, LookupResult, Security, Validated};

pub(crate) struct RecordCache {
    entries: TtlCache<(Name, Slot), (Arc<LookupResult>, Security)>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Slot {
    Type(Rtype),
    /// A CNAME, which answers for nearly every type.
    Alias,
    /// A secure NXDOMAIN, which answers for every type and every name below. An unsigned one may
    /// come from a server that says so for a mere lack of one type.
    NxDomain,
    /// A wildcard's records as they were seen in a secure expansion.
    Wildcard(Rtype),
}

/// These stand beside a CNAME, or in another zone than it.
fn follows_cname(rtype: Rtype) -> bool {
    !matches!(rtype, Rtype::CNAME | Rtype::ANY | Rtype::DS | Rtype::DNSKEY)
        && !rtype.is_dnssec_proof()
}

impl RecordCache {
    pub(crate) fn new(bytes: u64, clock: Arc<dyn Clock>) -> Self {
        Self { entries: TtlCache::new(bytes, clock) }
    }

    fn get_slot(&self, name: &Name, slot: Slot) -> Option<Validated> {
        let ((lookup, security), ttl) = self.entries.get(&(name.clone(), slot))?;
        Some(Validated { lookup, security, ttl })
    }

    pub(crate) fn get(&self, name: &Name, rtype: Rtype) -> Option<Validated> {
        let alias = || follows_cname(rtype).then(|| self.get_slot(name, Slot::Alias))?;
        self.get_slot(name, Slot::Type(rtype)).or_else(alias)
    }

    /// The NXDOMAIN cut (RFC 8020), by an ancestor below `top` or the name itself.
    pub(crate) fn nxdomain_cut(&self, name: &Name, rtype: Rtype, top: &Name) -> Option<Validated> {
        let mut ancestors = name.ancestors().take_while(|ancestor| ancestor.is_below(top));
        let absent = ancestors.find_map(|ancestor| self.get_slot(&ancestor, Slot::NxDomain))?;
        Some(absent.with_question(name, rtype))
    }

    /// The records of `wildcard` that answer `rtype`, and the seconds that they have left.
    pub(crate) fn wildcard(&self, wildcard: &Name, rtype: Rtype) -> Option<(Content, u32)> {
        let alias = || {
            follows_cname(rtype).then(|| self.get_slot(wildcard, Slot::Wildcard(Rtype::CNAME)))?
        };
        let validated = self.get_slot(wildcard, Slot::Wildcard(rtype)).or_else(alias)?;
        let set = validated.lookup.rrset()?.clone();
        let content = if set.rtype == rtype { Content::Records(set) } else { Content::Cname(set) };
        Some((content, validated.ttl))
    }

    pub(crate) fn insert(&self, Validated { lookup, security, ttl }: &Validated) {
        let put = |name: &Name, slot, ttl| {
            let value = (lookup.clone(), *security);
            self.entries.insert((name.clone(), slot), value, ttl, lookup.footprint());
        };
        let own_slot = Slot::Type(lookup.rtype);
        let slot = match (&lookup.content, security) {
            // For all of its time even with a TTL of 0, or it would be validated over and over.
            (_, Security::Bogus(reason)) => return put(&lookup.name, own_slot, reason.ttl()),
            (Content::Cname(_), _) if follows_cname(lookup.rtype) => Slot::Alias,
            (Content::NxDomain, Security::Secure) => Slot::NxDomain,
            _ => own_slot,
        };
        if slot != own_slot {
            self.entries.remove(&(lookup.name.clone(), own_slot));
        }
        put(&lookup.name, slot, *ttl);
        if let (Security::Secure, Some(set)) = (security, lookup.rrset())
            && let Some(wildcard) = wildcard_source(set)
        {
            put(&wildcard, Slot::Wildcard(set.rtype), *ttl);
        }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.entries.bytes()
    }
}

/// The validator puts the signature that verified first.
fn wildcard_source(set: &Rrset) -> Option<Name> {
    Rrsig::parse(set.signatures.first()?)?.wildcard_source(&set.name)
}
