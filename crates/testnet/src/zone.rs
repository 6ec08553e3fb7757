//! A test zone's records and keys.

use std::collections::BTreeMap;

use odoh_wire::dnssec::Dnskey;
use odoh_wire::{Name, Record, Rrset, Rtype};

use crate::Key;
use crate::parse::{name, question, records_in};

/// The way in which a signed zone proves that a name or type does not exist.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Denial {
    /// NSEC records (RFC 4034 §4).
    Nsec,
    /// NSEC3 records (RFC 5155).
    Nsec3 {
        /// The number of additional hash iterations.
        iterations: u16,
        /// The length of the salt, in bytes.
        salt_length: u8,
        /// Whether unsigned delegations are left out of the chain.
        opt_out: bool,
    },
}

impl Denial {
    /// NSEC3 with the parameters that RFC 9276 §3.1 recommends: no extra iterations and no salt.
    pub const NSEC3: Self = Self::Nsec3 { iterations: 0, salt_length: 0, opt_out: false };
    /// NSEC3 with opt-out, no extra iterations and no salt.
    pub const OPT_OUT: Self = Self::Nsec3 { iterations: 0, salt_length: 0, opt_out: true };
}

/// A DNS zone. Records are signed as they are served, so a test can edit the zone at any time.
#[derive(Clone)]
pub struct Zone {
    /// The name at the top of the zone.
    pub apex: Name,
    sets: BTreeMap<(Name, Rtype), Rrset>,
    pub(crate) denial: Denial,
    /// The signing keys. Each signs the DNSKEY RRset, and the first that is not revoked signs all
    /// other records. A zone without keys is unsigned.
    pub keys: Vec<Key>,
    /// Keys that are published in the DNSKEY RRset but sign nothing.
    pub standby_keys: Vec<Key>,
    /// The inception and expiration of signatures, in seconds from the time of the query.
    pub validity: (i64, i64),
    badly_signed: Vec<Name>,
}

impl Zone {
    /// Creates an unsigned zone with an SOA and `records`, whose names are relative to the apex.
    pub fn new(apex: &str, records: &str) -> Self {
        let mut zone = Self {
            apex: name(apex),
            sets: BTreeMap::new(),
            denial: Denial::Nsec,
            keys: Vec::new(),
            standby_keys: Vec::new(),
            validity: (-3_600, 14 * 86_400),
            badly_signed: Vec::new(),
        };
        zone.add("@ SOA ns hostmaster 1 3600 600 86400 60");
        zone.add(records);
        zone
    }

    /// Signs the zone with a new key, and sets its kind of denial records.
    pub fn signed(self, denial: Denial) -> Self {
        Self { denial, keys: vec![Key::generate()], ..self }
    }

    /// Makes the signature over the A records of the absolute name `owner` invalid.
    pub fn with_bad_signature(mut self, owner: &str) -> Self {
        self.badly_signed.push(name(owner));
        self
    }

    /// Adds records in zone file syntax, with names relative to the apex.
    pub fn add(&mut self, records: &str) {
        self.extend(records_in(records, &self.apex));
    }

    /// Adds parsed records. Each RRset takes the TTL of the record added last.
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

    /// Returns whether `name` exists, which includes empty non-terminals.
    pub(crate) fn has_name(&self, name: &Name) -> bool {
        let next = self.sets.range((name.clone(), Rtype(0))..).next();
        next.is_some_and(|((owner, _), _)| owner.is_within(name))
    }

    /// Returns the highest delegation at or above `name`.
    pub(crate) fn cut_above(&self, name: &Name) -> Option<Name> {
        let below_apex = name.ancestors().take_while(|ancestor| ancestor.is_below(&self.apex));
        below_apex.filter(|ancestor| self.sets.contains_key(&(ancestor.clone(), Rtype::NS))).last()
    }

    /// Returns the names that have records, in canonical order, except for glue below a delegation.
    pub(crate) fn owners(&self) -> Vec<Name> {
        let mut owners: Vec<_> = self.sets.keys().map(|(owner, _)| owner.clone()).collect();
        owners.dedup();
        owners.retain(|owner| self.cut_above(owner).is_none_or(|cut| cut == *owner));
        owners
    }

    pub(crate) fn sign(&self, mut set: Rrset, now: u64) -> Rrset {
        let (inception, expiration) = self.validity;
        let unix_time = |offset: i64| (now as i64 + offset) as u32;
        let validity = (unix_time(inception), unix_time(expiration));
        let signers: Vec<_> = match set.rtype {
            Rtype::DNSKEY => self.keys.iter().collect(),
            _ => self.keys.iter().filter(|key| key.flags & Dnskey::REVOKED == 0).take(1).collect(),
        };
        let mut signed = set.clone();
        if set.rtype == Rtype::A && self.badly_signed.contains(&set.name) {
            // Sign other data than is served, so that the signature is well formed but wrong.
            signed.data.clear();
        }
        set.signatures =
            signers.iter().map(|key| key.sign(&signed, &self.apex, validity)).collect();
        set
    }
}
