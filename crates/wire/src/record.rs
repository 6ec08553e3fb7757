//! Resource records and record sets (RRsets).

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::net::IpAddr;
use std::ops::Deref;
use std::sync::Arc;

use crate::layout::{self, Field};
use crate::{Class, Name, Rtype};

/// Record data in uncompressed wire form. Clones share their bytes.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Rdata(Arc<[u8]>);

const SVCB_IPV4_HINT: u16 = 4;
const SVCB_IPV6_HINT: u16 = 6;

impl Rdata {
    /// Returns the name that an NS, CNAME, DNAME, PTR, SVCB or HTTPS record points to.
    pub fn target(&self, rtype: Rtype) -> Option<Name> {
        let data = match rtype {
            Rtype::NS | Rtype::CNAME | Rtype::DNAME | Rtype::PTR => self,
            // The name follows a 16-bit priority.
            Rtype::SVCB | Rtype::HTTPS => self.get(2..)?,
            _ => return None,
        };
        Name::split_from(data).map(|(name, _)| name)
    }

    /// Returns the address of an A or AAAA record, or the address hints of an SVCB or HTTPS record.
    pub fn addresses(&self, rtype: Rtype) -> Vec<IpAddr> {
        fn address_array<const N: usize>(data: &[u8]) -> Vec<IpAddr>
        where
            IpAddr: From<[u8; N]>,
        {
            data.as_chunks().0.iter().copied().map(IpAddr::from).collect()
        }
        match rtype {
            Rtype::A => address_array::<4>(self),
            Rtype::AAAA => address_array::<16>(self),
            Rtype::SVCB | Rtype::HTTPS => {
                // The parameters follow a 16-bit priority and the target name.
                let parameters = self.get(2..).and_then(Name::split_from).map(|(_, rest)| rest);
                let hints =
                    key_value_pairs(parameters.unwrap_or_default()).map(|(key, value)| match key {
                        SVCB_IPV4_HINT => address_array::<4>(value),
                        SVCB_IPV6_HINT => address_array::<16>(value),
                        _ => Vec::new(),
                    });
                hints.flatten().collect()
            }
            _ => Vec::new(),
        }
    }

    /// Returns the MINIMUM field of an SOA record, which limits negative caching (RFC 2308 §5).
    pub fn soa_minimum(&self) -> u32 {
        self.last_chunk().copied().map_or(0, u32::from_be_bytes)
    }

    /// Returns the canonical form that signatures cover (RFC 4034 §6.2).
    pub fn canonical(&self, rtype: Rtype) -> Vec<u8> {
        let mut canonical = Vec::with_capacity(self.len());
        for (field, bytes) in layout::split(rtype, self) {
            match field {
                // The next name of an NSEC record keeps its case (RFC 6840 §5.1).
                Field::Name if rtype != Rtype::NSEC => canonical.extend(bytes.to_ascii_lowercase()),
                _ => canonical.extend(bytes),
            }
        }
        canonical
    }
}

/// Parses items that consist of a 16-bit key, a 16-bit length and a value, as in SVCB and OPT
/// records. Stops before the first truncated item.
pub(crate) fn key_value_pairs(mut data: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    std::iter::from_fn(move || {
        let (&[k0, k1, l0, l1], rest) = data.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(u16::from_be_bytes([l0, l1]).into())?;
        data = rest;
        Some((u16::from_be_bytes([k0, k1]), value))
    })
}

impl From<&[u8]> for Rdata {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

impl From<Vec<u8>> for Rdata {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }
}

impl Deref for Rdata {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Rdata {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Rdata(..)")
    }
}

/// A resource record (RFC 1035 §3.2.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// The owner name.
    pub name: Name,
    /// The type, which determines the format of `data`.
    pub rtype: Rtype,
    /// The class, normally [`Class::IN`].
    pub class: Class,
    /// The number of seconds for which the record may be cached.
    pub ttl: u32,
    /// The record data, with any names in it decompressed.
    pub data: Rdata,
}

impl Record {
    /// Creates a record of class IN.
    pub fn new(name: Name, rtype: Rtype, ttl: u32, data: impl Into<Rdata>) -> Self {
        Self { name, rtype, class: Class::IN, ttl, data: data.into() }
    }

    /// Creates an A or AAAA record, depending on the address family.
    pub fn address(name: Name, ttl: u32, address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self::new(name, Rtype::A, ttl, &address.octets()[..]),
            IpAddr::V6(address) => Self::new(name, Rtype::AAAA, ttl, &address.octets()[..]),
        }
    }

    /// Returns the type of the record set that this record belongs to. For a signature, that is the
    /// type that it covers.
    fn set_type(&self) -> Rtype {
        match (self.rtype, self.data.first_chunk()) {
            (Rtype::RRSIG, Some(covered)) => Rtype(u16::from_be_bytes(*covered)),
            _ => self.rtype,
        }
    }
}

/// The records of class IN that share a name and type, with the signatures over them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rrset {
    /// The owner name.
    pub name: Name,
    /// The type of the records in `data`.
    pub rtype: Rtype,
    /// The lowest TTL among the records and signatures (RFC 2181 §5.2).
    pub ttl: u32,
    /// The data of each record. Empty if a message held only the signatures.
    pub data: Vec<Rdata>,
    /// The data of each RRSIG record that covers the set.
    pub signatures: Vec<Rdata>,
}

/// An estimate of the bytes that the allocator and the reference counts add to each allocation.
const ALLOCATION_OVERHEAD: usize = 48;

/// The number of records that are grouped by comparing each with the others. For the few records of
/// a usual reply, that is several times cheaper than hashing.
const LINEAR_GROUPING: usize = 16;

impl Rrset {
    /// Creates a record set without signatures.
    pub fn new(name: Name, rtype: Rtype, ttl: u32, data: Vec<Rdata>) -> Self {
        Self { name, rtype, ttl, data, signatures: Vec::new() }
    }

    /// Groups records into sets, in order of first appearance. Duplicates and records of a class
    /// other than IN are dropped.
    pub fn group(records: impl IntoIterator<Item = Record>) -> Vec<Self> {
        let mut sets = Vec::<Self>::new();
        let mut records = records.into_iter().filter(|record| record.class == Class::IN);
        for record in records.by_ref().take(LINEAR_GROUPING) {
            let is_own = |set: &Self| set.rtype == record.set_type() && set.name == record.name;
            let position =
                sets.iter().position(is_own).unwrap_or_else(|| Self::start(&mut sets, &record));
            let list = sets[position].list_for(&record);
            if !list.contains(&record.data) {
                list.push(record.data);
            }
        }
        let mut records = records.peekable();
        if records.peek().is_some() {
            Self::group_by_hash(&mut sets, records);
        }
        sets
    }

    /// Adds `records` to `sets` in linear time, however many there are.
    fn group_by_hash(sets: &mut Vec<Self>, records: impl Iterator<Item = Record>) {
        let mut positions = HashMap::new();
        let mut seen = HashSet::new();
        for (position, set) in sets.iter().enumerate() {
            positions.insert((set.name.clone(), set.rtype), position);
            seen.extend(set.records().map(|record| (position, record.rtype, record.data)));
        }
        for record in records {
            let key = (record.name.clone(), record.set_type());
            let position = *positions.entry(key).or_insert_with(|| Self::start(sets, &record));
            let list = sets[position].list_for(&record);
            if seen.insert((position, record.rtype, record.data.clone())) {
                list.push(record.data);
            }
        }
    }

    /// Appends an empty set for `record`, and returns its position.
    fn start(sets: &mut Vec<Self>, record: &Record) -> usize {
        sets.push(Self::new(record.name.clone(), record.set_type(), record.ttl, Vec::new()));
        sets.len() - 1
    }

    /// Lowers the set's TTL to that of `record`, and returns the list in which its data belongs.
    fn list_for(&mut self, record: &Record) -> &mut Vec<Rdata> {
        self.ttl = self.ttl.min(record.ttl);
        if record.rtype == Rtype::RRSIG { &mut self.signatures } else { &mut self.data }
    }

    /// Returns the records of the set, followed by their signatures.
    pub fn records(&self) -> impl Iterator<Item = Record> {
        let data = self.data.iter().map(|data| (self.rtype, data));
        data.chain(self.signatures.iter().map(|signature| (Rtype::RRSIG, signature)))
            .map(|(rtype, data)| Record::new(self.name.clone(), rtype, self.ttl, data.clone()))
    }

    /// Returns the names that the records point to. See [`Rdata::target`].
    pub fn targets(&self) -> impl Iterator<Item = Name> {
        self.data.iter().filter_map(|data| data.target(self.rtype))
    }

    /// Returns the addresses in the records. See [`Rdata::addresses`].
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.data.iter().flat_map(|data| data.addresses(self.rtype))
    }

    /// Returns an estimate of the memory that the set uses, in bytes.
    pub fn footprint(&self) -> usize {
        let pieces = self.data.iter().chain(&self.signatures).map(|data| data.len());
        let held = pieces.chain([self.name.wire().len()]).map(|len| len + ALLOCATION_OVERHEAD);
        // The two vectors are allocations too.
        size_of::<Self>() + 2 * ALLOCATION_OVERHEAD + held.sum::<usize>()
    }
}
