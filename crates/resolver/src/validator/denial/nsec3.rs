//! What NSEC3 records show about a name (RFC 5155), with a bound on the hashing that this takes.

use std::collections::HashMap;

use aws_lc_rs::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA1_OUTPUT_LEN};
use data_encoding::BASE32_DNSSEC;
use odoh_wire::dnssec::Nsec3;
use odoh_wire::{Name, Rrset, Rtype};

use super::existence::{Existence, Proof};
use crate::limits;

type Hash = [u8; SHA1_OUTPUT_LEN];

/// The error when a proof has used up its allowance of hashes. The proof can be run again after
/// [`Nsec3Hasher::renew_allowance`], and will get further.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct HashLimitReached;

/// Computes NSEC3 hashes and remembers them. It computes only a few for each allowance, because a
/// hostile zone can make a proof need many expensive ones (CVE-2023-50868).
pub(crate) struct Nsec3Hasher {
    /// The hashes computed so far, by name, iterations and salt.
    known: HashMap<(Name, u16, Vec<u8>), Hash>,
    computed: u32,
}

impl Nsec3Hasher {
    pub(crate) fn new() -> Self {
        Self { known: HashMap::new(), computed: 0 }
    }

    /// Returns the number of hashes computed under the current allowance.
    pub(crate) fn computed(&self) -> u32 {
        self.computed
    }

    pub(crate) fn renew_allowance(&mut self) {
        self.computed = 0;
    }

    fn hash(&mut self, name: &Name, parameters: &Nsec3<'_>) -> Result<Hash, HashLimitReached> {
        let key = (name.clone(), parameters.iterations, parameters.salt.to_vec());
        if let Some(hash) = self.known.get(&key) {
            return Ok(*hash);
        }
        if self.computed == limits::WORK_BETWEEN_YIELDS {
            return Err(HashLimitReached);
        }
        self.computed += 1;
        let round = |input: &[u8]| {
            let mut context = Context::new(&SHA1_FOR_LEGACY_USE_ONLY);
            context.update(input);
            context.update(parameters.salt);
            let mut hash = Hash::default();
            hash.copy_from_slice(context.finish().as_ref());
            hash
        };
        // The iterations field counts the rounds after the first (RFC 5155 §5).
        let hash = (0..parameters.iterations).fold(round(name.wire()), |hash, _| round(&hash));
        self.known.insert(key, hash);
        Ok(hash)
    }

    /// Returns the owner that the NSEC3 record for `name` would have. Returns `None` if the zone
    /// uses too many iterations, or if the owner would be too long.
    pub(crate) fn owner(
        &mut self,
        name: &Name,
        zone: &Name,
        parameters: &Nsec3<'_>,
    ) -> Result<Option<Name>, HashLimitReached> {
        if parameters.iterations > limits::NSEC3_ITERATIONS {
            return Ok(None);
        }
        Ok(zone.child(BASE32_DNSSEC.encode(&self.hash(name, parameters)?).as_bytes()))
    }
}

pub(super) struct Nsec3Chain<'a> {
    /// The records, each with the hash in its owner name. All have the same iterations and salt.
    links: Vec<(Hash, Nsec3<'a>)>,
    hasher: &'a mut Nsec3Hasher,
}

impl<'a> Nsec3Chain<'a> {
    /// Collects the zone's NSEC3 records, ignoring those with an unknown algorithm or unknown flags
    /// (RFC 5155 §8.1, §8.2).
    pub(super) fn new(zone: &Name, sets: &'a [Rrset], hasher: &'a mut Nsec3Hasher) -> Self {
        let link = |set: &'a Rrset| {
            let nsec3 = Nsec3::parse(set.data.first()?)?;
            let hash = BASE32_DNSSEC.decode(set.name.labels().next()?).ok()?.try_into().ok()?;
            let usable = nsec3.algorithm == Nsec3::SHA1
                && nsec3.flags <= Nsec3::OPT_OUT
                && nsec3.next_hash.len() == SHA1_OUTPUT_LEN
                && set.name.parent()? == *zone;
            usable.then_some((hash, nsec3))
        };
        let nsec3_sets = sets.iter().filter(|set| set.rtype == Rtype::NSEC3);
        let mut links: Vec<(Hash, _)> = nsec3_sets.filter_map(link).collect();
        // Use only one set of parameters, or each name would need a hash for every record.
        if let Some(&(_, first)) = links.first() {
            links
                .retain(|(_, link)| link.iterations == first.iterations && link.salt == first.salt);
        }
        Self { links, hasher }
    }

    pub(super) fn has_too_many_iterations(&self) -> bool {
        self.links.first().is_some_and(|(_, link)| link.iterations > limits::NSEC3_ITERATIONS)
    }

    pub(super) fn existence(&mut self, name: &Name) -> Result<Existence<'a>, HashLimitReached> {
        if self.has_too_many_iterations() {
            return Ok(Existence::Unknown);
        }
        let Some((_, parameters)) = self.links.first() else { return Ok(Existence::Unknown) };
        let hash = self.hasher.hash(name, parameters)?;
        if let Some((_, link)) = self.links.iter().find(|(owner, _)| *owner == hash) {
            return Ok(Existence::Exists(Some(link.types)));
        }
        let covering = self.links.iter().find(|(owner, link)| {
            let after_owner = *owner < hash;
            let before_next = &hash[..] < link.next_hash;
            // The last record wraps around to the first.
            if &owner[..] < link.next_hash {
                after_owner && before_next
            } else {
                after_owner || before_next
            }
        });
        Ok(match covering {
            Some((_, link)) if link.flags == Nsec3::OPT_OUT => Existence::Absent(Proof::OptOut),
            Some(_) => Existence::Absent(Proof::Secure),
            None => Existence::Unknown,
        })
    }
}
