//! Aggressive use of validated NSEC and NSEC3 records (RFC 8198).
//!
//! This module only selects the cached records that may be relevant to a name. The proofs in
//! [`denial`](crate::validator::denial) decide what they show, just as for a fresh reply.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use odoh_wire::dnssec::{Nsec3, Rrsig};
use odoh_wire::{Name, Rrset, Rtype};
use parking_lot::RwLock;
use tokio::time::Instant;

use super::records::RecordCache;
use crate::budget::Budget;
use crate::lookup::{Content, LookupResult, Security, Validated, authority_name};
use crate::validator::denial::{DenialRecords, Nsec3Hasher, Proof};
use crate::{Clock, FlushScope};

/// An estimate of the bytes that an entry takes in the nodes of both B-trees.
const ENTRY_OVERHEAD: usize = 256;

/// Secure NSEC, NSEC3 and SOA RRsets, sorted so that the record covering a name can be found.
pub(crate) struct NsecCache {
    store: RwLock<Store>,
    capacity: usize,
    clock: Arc<dyn Clock>,
}

/// Sorts by zone, then type, then owner in canonical order (RFC 4034 §6.1). NSEC3 owners sort as
/// their hashes do, so both kinds of chain are stored in chain order.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    zone: Name,
    rtype: Rtype,
    owner: Name,
}

impl Key {
    /// Returns the lowest possible key for a zone and type. The root sorts before every name.
    fn first(zone: &Name, rtype: Rtype) -> Self {
        Self { zone: zone.clone(), rtype, owner: Name::root() }
    }
}

#[derive(Default)]
struct Store {
    sets: BTreeMap<Key, Entry>,
    /// The keys by serial number, so that the oldest entry can be evicted first.
    by_age: BTreeMap<u64, Key>,
    next_serial: u64,
    bytes: usize,
}

#[derive(Clone)]
struct Entry {
    set: Arc<Rrset>,
    expires: Instant,
    serial: u64,
}

impl Store {
    fn remove(&mut self, key: &Key) {
        if let Some(entry) = self.sets.remove(key) {
            self.by_age.remove(&entry.serial);
            self.bytes -= entry.set.footprint() + ENTRY_OVERHEAD;
        }
    }

    fn insert(&mut self, key: Key, set: &Rrset, expires: Instant, capacity: usize) {
        self.remove(&key);
        self.next_serial += 1;
        self.bytes += set.footprint() + ENTRY_OVERHEAD;
        self.by_age.insert(self.next_serial, key.clone());
        let entry = Entry { set: Arc::new(set.clone()), expires, serial: self.next_serial };
        self.sets.insert(key, entry);
        while self.bytes > capacity
            && let Some((_, oldest)) = self.by_age.pop_first()
        {
            self.remove(&oldest);
        }
    }
}

impl NsecCache {
    pub(crate) fn new(bytes: u64, clock: Arc<dyn Clock>) -> Self {
        let capacity = bytes.try_into().unwrap_or(usize::MAX);
        Self { store: RwLock::default(), capacity, clock }
    }

    /// Stores a result's SOA and proofs under the zone that signed them. The result must be secure,
    /// which guarantees that each RRset's first signature is the one that verified.
    pub(crate) fn insert(&self, Validated { lookup, ttl, .. }: &Validated) {
        if lookup.proofs.is_empty() || lookup.denies_single_name() || *ttl == 0 {
            return;
        }
        let expires = self.clock.now() + Duration::from_secs((*ttl).into());
        let mut store = self.store.write();
        for set in lookup.soa.iter().chain(&lookup.proofs) {
            if let Some(signature) = set.signatures.first().and_then(|data| Rrsig::parse(data)) {
                let key = Key { zone: signature.signer, rtype: set.rtype, owner: set.name.clone() };
                store.insert(key, set, expires, self.capacity);
            }
        }
    }

    /// Removes the records of every zone that could deny a name in `scope`.
    pub(crate) fn flush(&self, scope: &FlushScope) {
        let mut store = self.store.write();
        let keys = store.sets.keys().filter(|key| scope.reaches_into(&key.zone));
        for key in keys.cloned().collect::<Vec<_>>() {
            store.remove(&key);
        }
    }

    /// Returns the zone's last RRset at or before `owner`, or its very last one if `owner` is
    /// `None`. Returns `None` if that RRset has expired.
    fn predecessor(&self, zone: &Name, rtype: Rtype, owner: Option<&Name>) -> Option<Entry> {
        let first = Key::first(zone, rtype);
        let last = match owner {
            Some(owner) => Key { zone: zone.clone(), rtype, owner: owner.clone() },
            // End the range where the next type begins. The search below skips that key.
            None => Key::first(zone, Rtype(rtype.0 + 1)),
        };
        let store = self.store.read();
        let mut sets = store.sets.range(first..=last).rev().map(|(_, entry)| entry);
        let entry = sets.find(|entry| entry.set.rtype == rtype)?;
        (entry.expires > self.clock.now()).then(|| entry.clone())
    }

    /// Synthesises an answer from the closest zone at or below `top` that has cached denial
    /// records, if they prove one.
    pub(crate) fn synthesize(
        &self,
        name: &Name,
        rtype: Rtype,
        top: &Name,
        records: &RecordCache,
        budget: &Budget,
    ) -> Option<Validated> {
        if rtype == Rtype::ANY {
            return None;
        }
        let zones = authority_name(name, rtype).ancestors().take_while(|zone| zone.is_within(top));
        let mut chains = zones.flat_map(|zone| [(zone.clone(), Rtype::NSEC), (zone, Rtype::NSEC3)]);
        let (zone, sample) =
            chains.find_map(|(zone, kind)| Some((zone.clone(), self.sample_of(&zone, kind)?)))?;
        // The hasher's allowance is not renewed: asking the authoritative server is the fallback
        // for a proof that needs many hashes (CVE-2023-50868).
        let mut hasher = Nsec3Hasher::new();
        let validated = self.prove(name, rtype, &zone, &sample, records, &mut hasher);
        budget.record_hashes(hasher.computed());
        validated
    }

    /// Returns any RRset of the zone's NSEC or NSEC3 chain, to learn the chain's parameters. An
    /// expired one serves for that.
    fn sample_of(&self, zone: &Name, kind: Rtype) -> Option<Arc<Rrset>> {
        let store = self.store.read();
        let (key, entry) = store.sets.range(Key::first(zone, kind)..).next()?;
        (key.zone == *zone && key.rtype == kind).then(|| entry.set.clone())
    }

    /// Tries to prove NODATA, NXDOMAIN or a wildcard answer (RFC 8198 §5.1 to §5.3). Only a secure
    /// proof counts, since an opt-out span may hide an unsigned delegation.
    fn prove(
        &self,
        name: &Name,
        rtype: Rtype,
        zone: &Name,
        sample: &Rrset,
        records: &RecordCache,
        hasher: &mut Nsec3Hasher,
    ) -> Option<Validated> {
        let mut found = self.candidates(name, zone, sample, hasher)?;
        let proofs: Vec<_> = found.iter().map(|entry| Rrset::clone(&entry.set)).collect();
        let mut denial = DenialRecords::new(zone, &proofs, hasher);
        let mut ttl = u32::MAX;
        let content = if denial.no_data(name, rtype).ok()? == Proof::Secure {
            Content::NoData
        } else if denial.name_error(name).ok()? == Proof::Secure {
            Content::NxDomain
        } else {
            let (encloser, Proof::Secure) = denial.closest_encloser(name).ok()?? else {
                return None;
            };
            let (content, left) = records.wildcard(&encloser.wildcard()?, rtype)?;
            ttl = left;
            content
        };
        let mut lookup = LookupResult { proofs, ..LookupResult::new(name.clone(), rtype, content) };
        match lookup.rrset_mut() {
            Some(expanded) => expanded.name = name.clone(),
            None => {
                let soa = self.predecessor(zone, Rtype::SOA, Some(zone))?;
                lookup.soa = Some(Rrset::clone(&soa.set));
                found.push(soa);
            }
        }
        // The synthesised answer expires with the first of the records that it rests on.
        let expires = found.iter().map(|entry| entry.expires).min()?;
        let ttl = ttl.min(expires.saturating_duration_since(self.clock.now()).as_secs() as u32);
        Some(Validated { lookup: Arc::new(lookup), security: Security::Secure, ttl })
    }

    /// Returns, without duplicates, the cached RRsets that a proof about `name` could need.
    fn candidates(
        &self,
        name: &Name,
        zone: &Name,
        sample: &Rrset,
        hasher: &mut Nsec3Hasher,
    ) -> Option<Vec<Entry>> {
        let mut found = if sample.rtype == Rtype::NSEC {
            self.nsec_candidates(name, zone, hasher)?
        } else {
            self.nsec3_candidates(name, zone, &Nsec3::parse(sample.data.first()?)?, hasher)
        };
        found.sort_by_key(|entry| entry.serial);
        found.dedup_by_key(|entry| entry.serial);
        Some(found)
    }

    /// Returns the NSEC that matches or covers `name`. If it covers the name, the NSEC for the
    /// wildcard at the closest encloser follows.
    fn nsec_candidates(
        &self,
        name: &Name,
        zone: &Name,
        hasher: &mut Nsec3Hasher,
    ) -> Option<Vec<Entry>> {
        let for_name = self.predecessor(zone, Rtype::NSEC, Some(name))?;
        let sets = [Rrset::clone(&for_name.set)];
        let encloser = DenialRecords::new(zone, &sets, hasher).closest_encloser(name).ok()?;
        let wildcard = encloser.and_then(|(encloser, _)| encloser.wildcard());
        let for_wildcard =
            wildcard.and_then(|name| self.predecessor(zone, Rtype::NSEC, Some(&name)));
        Some([for_name].into_iter().chain(for_wildcard).collect())
    }

    /// Returns the NSEC3 that matches `name` if there is one. Otherwise returns those for the next
    /// closer name, the closest encloser and its wildcard (RFC 5155 §7.2.2).
    fn nsec3_candidates(
        &self,
        name: &Name,
        zone: &Name,
        parameters: &Nsec3<'_>,
        hasher: &mut Nsec3Hasher,
    ) -> Vec<Entry> {
        let mut find = |name: &Name| {
            let owner = hasher.owner(name, zone, parameters).ok()??;
            let predecessor = |owner| self.predecessor(zone, Rtype::NSEC3, owner);
            // A hash before the first owner is covered by the last record, which wraps around.
            let entry = predecessor(Some(&owner)).or_else(|| predecessor(None))?;
            Some((entry.set.name == owner, entry))
        };
        let mut found = Vec::new();
        for ancestor in name.ancestors().take_while(|ancestor| ancestor.is_within(zone)) {
            let Some((exists, entry)) = find(&ancestor) else {
                found.clear();
                continue;
            };
            if !exists {
                // This is the next closer name if the following ancestor exists.
                found = vec![entry];
                continue;
            }
            found.push(entry);
            if ancestor != *name
                && let Some(wildcard) = ancestor.wildcard()
            {
                found.extend(find(&wildcard).map(|(_, entry)| entry));
            }
            break;
        }
        found
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.store.read().bytes as u64
    }
}
