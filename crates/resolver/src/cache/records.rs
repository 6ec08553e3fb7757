//! The record cache. It holds only results that have been through the validator, with their
//! verdicts.

use std::sync::Arc;

use odoh_wire::dnssec::Rrsig;
use odoh_wire::{Name, Rrset, Rtype};

use super::ttl_cache::TtlCache;
use crate::lookup::{Content, LookupResult, Security, Validated};
use crate::{Clock, FlushScope};

pub(crate) struct RecordCache {
    entries: TtlCache<(Name, Slot), (Arc<LookupResult>, Security)>,
}

/// The part of a cache key that says which questions about a name an entry answers.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Slot {
    /// A result for one query type.
    Type(Rtype),
    /// A CNAME, which answers for every type that [`follows_cname`].
    Alias,
    /// A secure NXDOMAIN, which answers for every type and every name below (RFC 8020). Any other
    /// NXDOMAIN is stored by type, because some servers send it when only that type is missing.
    NxDomain,
    /// A wildcard's RRset, taken from a secure expansion and stored under the wildcard's name.
    Wildcard(Rtype),
}

/// Returns whether a cached CNAME at a name redirects a query for `rtype`. It does not for types
/// that match the CNAME itself, that may stand beside it (RFC 4035 §2.5), or that the validator
/// needs at a zone cut.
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

    /// Returns a secure NXDOMAIN for `name` or for one of its ancestors below `top` (RFC 8020 §2).
    pub(crate) fn nxdomain_cut(&self, name: &Name, rtype: Rtype, top: &Name) -> Option<Validated> {
        let mut ancestors = name.ancestors().take_while(|ancestor| ancestor.is_below(top));
        let absent = ancestors.find_map(|ancestor| self.get_slot(&ancestor, Slot::NxDomain))?;
        Some(absent.with_question(name, rtype))
    }

    /// Returns the cached records of `wildcard` that answer `rtype`, and their remaining TTL.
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
            // Cache bogus data for the full period even if its TTL is 0. Otherwise every query
            // would repeat the costly validation (RFC 4035 §4.7).
            (_, Security::Bogus(reason)) => return put(&lookup.name, own_slot, reason.ttl()),
            (Content::Cname(_), _) if follows_cname(lookup.rtype) => Slot::Alias,
            (Content::NxDomain, Security::Secure) if !lookup.denies_single_name() => Slot::NxDomain,
            _ => own_slot,
        };
        // `get` reads the type's own slot first, so an older entry there would hide this one.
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

    /// Removes every entry that could answer for a name in `scope`.
    pub(crate) fn flush(&self, scope: &FlushScope) {
        self.entries.remove_if(|(name, slot), _| match slot {
            Slot::Type(_) | Slot::Alias => scope.covers(name),
            Slot::NxDomain => scope.reaches_into(name),
            Slot::Wildcard(_) => name.parent().is_some_and(|parent| scope.reaches_into(&parent)),
        });
    }

    /// Describes the entries for `name`, and any NXDOMAIN above it.
    pub(crate) fn describe(&self, name: &Name) -> impl Iterator<Item = String> {
        let applies = move |owner: &Name, slot| match slot {
            Slot::NxDomain => name.is_within(owner),
            Slot::Type(_) | Slot::Alias | Slot::Wildcard(_) => name == owner,
        };
        let entries = self.entries.iter().filter(move |((owner, slot), ..)| applies(owner, *slot));
        entries.map(|((owner, _), (lookup, security), ttl)| {
            let content = match (&lookup.content, lookup.rrset()) {
                (_, Some(set)) => format!("{} records", set.rtype),
                (Content::NxDomain, None) => format!("{owner} does not exist"),
                (_, None) => "no records".into(),
            };
            format!("{}: {content}, for {ttl} s more, {security}", lookup.rtype)
        })
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.entries.bytes()
    }
}

/// Returns the wildcard that a secure RRset was expanded from, if any. It reads the first
/// signature, where the validator puts the one that verified.
fn wildcard_source(set: &Rrset) -> Option<Name> {
    Rrsig::parse(set.signatures.first()?)?.wildcard_source(&set.name)
}
