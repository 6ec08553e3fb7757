//! A zone's content. It is signed as it is served, so a test can edit it at any time.

use std::collections::BTreeMap;

use odoh_wire::dnssec::Dnskey;
use odoh_wire::{Name, Record, Rrset, Rtype};

use crate::Key;
use crate::parse::{name, question, records_in};

/// How a signed zone denies what it does not have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    Nsec,
    Nsec3 { iterations: u16, salt_length: u8, opt_out: bool },
}

impl Denial {
    /// As RFC 9276 recommends.
    pub const NSEC3: Self = Self::Nsec3 { iterations: 0, salt_length: 0, opt_out: false };
    pub const OPT_OUT: Self = Self::Nsec3 { iterations: 0, salt_length: 0, opt_out: true };
}

#[derive(Clone)]
pub struct Zone {
    pub apex: Name,
    sets: BTreeMap<(Name, Rtype), Rrset>,
    pub(crate) denial: Denial,
    /// Each signs the key set, and the first that is not revoked signs the rest. None: unsigned.
    pub keys: Vec<Key>,
    /// Published, but signing nothing.
    pub standby_keys: Vec<Key>,
    /// When signatures begin and end, in seconds from now.
    pub validity: (i64, i64),
    spoiled: Vec<Name>,
}

impl Zone {
    /// An unsigned zone with an SOA and these records, whose names are relative to the apex.
    pub fn new(apex: &str, records: &str) -> Self {
        let mut zone = Self {
            apex: name(apex),
            sets: BTreeMap::new(),
            denial: Denial::Nsec,
            keys: Vec::new(),
            standby_keys: Vec::new(),
            validity: (-3_600, 14 * 86_400),
            spoiled: Vec::new(),
        };
        zone.add("@ SOA ns hostmaster 1 3600 600 86400 60");
        zone.add(records);
        zone
    }

    pub fn signed(self, denial: Denial) -> Self {
        Self { denial, keys: vec![Key::generate()], ..self }
    }

    /// Makes the signatures over one name's addresses wrong.
    pub fn with_bad_signature(mut self, owner: &str) -> Self {
        self.spoiled.push(name(owner));
        self
    }

    pub fn add(&mut self, records: &str) {
        self.extend(records_in(records, &self.apex));
    }

    pub fn extend(&mut self, records: impl IntoIterator<Item = Record>) {
        for Record { name, rtype, ttl, data, .. } in records {
            let empty = Rrset::new(name.clone(), rtype, ttl, Vec::new());
            let set = self.sets.entry((name, rtype)).or_insert(empty);
            set.ttl = ttl;
            set.data.push(data);
        }
    }

    /// Removes the records of `NAME TYPE`, where the name is absolute.
    pub fn remove(&mut self, which: &str) {
        let which = question(which);
        self.sets.remove(&(which.name, which.rtype));
    }

    pub(crate) fn is_signed(&self) -> bool {
        !self.keys.is_empty()
    }

    pub(crate) fn get(&self, owner: &Name, rtype: Rtype) -> Option<Rrset> {
        if rtype == Rtype::DNSKEY && *owner == self.apex && self.is_signed() {
            let keys = self.keys.iter().chain(&self.standby_keys).map(Key::dnskey);
            let mut set = Rrset::new(owner.clone(), rtype, 3_600, keys.collect());
            set.data.extend(
                self.sets.get(&(owner.clone(), rtype)).into_iter().flat_map(|set| set.data.clone()),
            );
            return Some(set);
        }
        self.sets.get(&(owner.clone(), rtype)).cloned()
    }

    pub(crate) fn types_at(&self, owner: &Name) -> Vec<Rtype> {
        let here = self.sets.range((owner.clone(), Rtype(0))..=(owner.clone(), Rtype(u16::MAX)));
        let keys = (*owner == self.apex && self.is_signed()).then_some(Rtype::DNSKEY);
        here.map(|((_, rtype), _)| *rtype).chain(keys).collect()
    }

    /// Empty non-terminals exist too.
    pub(crate) fn has_name(&self, name: &Name) -> bool {
        let next = self.sets.range((name.clone(), Rtype(0))..).next();
        next.is_some_and(|((owner, _), _)| owner.is_within(name))
    }

    /// The highest delegation at or above a name.
    pub(crate) fn cut_above(&self, name: &Name) -> Option<Name> {
        let below_apex = name.ancestors().take_while(|ancestor| ancestor.is_below(&self.apex));
        below_apex.filter(|ancestor| self.sets.contains_key(&(ancestor.clone(), Rtype::NS))).last()
    }

    /// The names with records, in order, less the glue.
    pub(crate) fn owners(&self) -> Vec<Name> {
        let mut owners: Vec<_> = self.sets.keys().map(|(owner, _)| owner.clone()).collect();
        owners.dedup();
        owners.retain(|owner| self.cut_above(owner).is_none_or(|cut| cut == *owner));
        owners
    }

    pub(crate) fn sign(&self, mut set: Rrset, now: u64) -> Rrset {
        let validity =
            ((now as i64 + self.validity.0) as u32, (now as i64 + self.validity.1) as u32);
        let signers: Vec<_> = match set.rtype {
            Rtype::DNSKEY => self.keys.iter().collect(),
            _ => self.keys.iter().filter(|key| key.flags & Dnskey::REVOKED == 0).take(1).collect(),
        };
        let mut signed = set.clone();
        if set.rtype == Rtype::A && self.spoiled.contains(&set.name) {
            signed.data.clear();
        }
        set.signatures =
            signers.iter().map(|key| key.sign(&signed, &self.apex, validity)).collect();
        set
    }
}
