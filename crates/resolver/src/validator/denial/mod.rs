//! Proofs that something does not exist (RFC 4035 §5.4, RFC 5155 §8), as pure functions over
//! records whose signatures have been checked.
//!
//! NSEC and NSEC3 differ only in how they show that one name exists or does not. The proofs are
//! built on those two questions, and so are written once.

mod existence;
mod nsec;
mod nsec3;

use odoh_wire::dnssec::TypeBitmap;
use odoh_wire::{Name, Rrset, Rtype};

pub(crate) use existence::Proof;
use existence::{Existence, hides_descendants, is_delegation};
use nsec::NsecChain;
use nsec3::Nsec3Chain;
pub(crate) use nsec3::{HashLimitReached, Nsec3Hasher};

/// What the denial of a name's DS records shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cut {
    /// An unsigned zone starts here, or may.
    Unsigned(Proof),
    /// The name lies in the parent's zone.
    None,
    /// The name does not exist, so no zone starts at or below it.
    Absent,
    Unproved,
}

/// Some links of one zone's NSEC or NSEC3 chain.
pub(crate) struct DenialRecords<'a> {
    zone: &'a Name,
    nsec: NsecChain<'a>,
    nsec3: Nsec3Chain<'a>,
}

fn lacks_type(types: Option<TypeBitmap<'_>>, name: &Name, rtype: Rtype) -> bool {
    let Some(types) = types else { return true };
    let can_deny_type = match rtype {
        // The root has no parent to ask.
        Rtype::DS => !types.has(Rtype::SOA) || name.is_root(),
        Rtype::ANY => types.is_empty() || types.has(Rtype::NXNAME),
        _ => !is_delegation(types),
    };
    can_deny_type && !types.has(rtype) && !types.has(Rtype::CNAME)
}

impl<'a> DenialRecords<'a> {
    pub(crate) fn new(zone: &'a Name, sets: &'a [Rrset], hasher: &'a mut Nsec3Hasher) -> Self {
        Self { zone, nsec: NsecChain::new(zone, sets), nsec3: Nsec3Chain::new(zone, sets, hasher) }
    }

    fn existence(&mut self, name: &Name) -> Result<Existence<'a>, HashLimitReached> {
        if self.nsec.is_empty() {
            self.nsec3.existence(name)
        } else {
            Ok(self.nsec.existence(name))
        }
    }

    /// What to say when no proof was found.
    fn missing_proof(&self) -> Proof {
        if self.nsec.is_empty() && self.nsec3.has_too_many_iterations() {
            Proof::TooManyIterations
        } else {
            Proof::Missing
        }
    }

    /// The longest existing ancestor of a name that does not exist (RFC 5155 §8.3).
    pub(crate) fn closest_encloser(
        &mut self,
        name: &Name,
    ) -> Result<Option<(Name, Proof)>, HashLimitReached> {
        if !self.nsec.is_empty() {
            return Ok(self.nsec.closest_encloser(name).map(|encloser| (encloser, Proof::Secure)));
        }
        let mut next_closer = None;
        for ancestor in name.ancestors().take_while(|ancestor| ancestor.is_within(self.zone)) {
            match self.existence(&ancestor)? {
                Existence::Exists(types) if types.is_some_and(hides_descendants) => break,
                Existence::Exists(_) => return Ok(next_closer.map(|proof| (ancestor, proof))),
                Existence::Absent(proof) => next_closer = Some(proof),
                Existence::Unknown => next_closer = None,
            }
        }
        Ok(None)
    }

    fn wildcard_at(&mut self, encloser: &Name) -> Result<Existence<'a>, HashLimitReached> {
        encloser.wildcard().map_or(Ok(Existence::Unknown), |wildcard| self.existence(&wildcard))
    }

    /// NXDOMAIN: neither the name exists, nor a wildcard that would stand in for it.
    pub(crate) fn name_error(&mut self, name: &Name) -> Result<Proof, HashLimitReached> {
        let Some((encloser, proof)) = self.closest_encloser(name)? else {
            return Ok(self.missing_proof());
        };
        Ok(if matches!(self.wildcard_at(&encloser)?, Existence::Absent(_)) {
            proof
        } else {
            Proof::Missing
        })
    }

    /// NODATA: the name, or the wildcard that stands in for it, exists without the type.
    pub(crate) fn no_data(&mut self, name: &Name, rtype: Rtype) -> Result<Proof, HashLimitReached> {
        let if_lacking =
            |types, proof| if lacks_type(types, name, rtype) { proof } else { Proof::Missing };
        if let Existence::Exists(types) = self.existence(name)? {
            return Ok(if_lacking(types, Proof::Secure));
        }
        let Some((encloser, proof)) = self.closest_encloser(name)? else {
            return Ok(self.missing_proof());
        };
        Ok(match (self.wildcard_at(&encloser)?, proof) {
            (Existence::Exists(types), _) if rtype != Rtype::DS || proof == Proof::Secure => {
                if_lacking(types, proof)
            }
            // An unsigned delegation, or an empty non-terminal above one (RFC 5155 §8.6).
            (_, Proof::OptOut) => Proof::OptOut,
            _ => Proof::Missing,
        })
    }

    /// The wildcard at `encloser` was the closest match for the name (RFC 4035 §5.3.4).
    pub(crate) fn wildcard_expansion(
        &mut self,
        name: &Name,
        encloser: &Name,
    ) -> Result<Proof, HashLimitReached> {
        Ok(match self.existence(&name.suffix(encloser.label_count() + 1))? {
            Existence::Absent(proof) => proof,
            _ => self.missing_proof(),
        })
    }

    /// RFC 6840 §4.4.
    pub(crate) fn cut(&mut self, name: &Name) -> Result<Cut, HashLimitReached> {
        Ok(match self.existence(name)? {
            Existence::Exists(Some(types)) if types.has(Rtype::DS) || types.has(Rtype::SOA) => {
                Cut::Unproved
            }
            Existence::Exists(Some(types)) if types.has(Rtype::NS) => Cut::Unsigned(Proof::Secure),
            Existence::Exists(_) => Cut::None,
            _ => {
                let encloser = self.closest_encloser(name)?;
                match encloser.map_or(self.missing_proof(), |(_, proof)| proof) {
                    Proof::Secure => Cut::Absent,
                    Proof::Missing => Cut::Unproved,
                    proof => Cut::Unsigned(proof),
                }
            }
        })
    }
}
