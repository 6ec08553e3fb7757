//! Authenticated denial of existence (RFC 4035 §5.4, RFC 5155 §8). The proofs do no I/O, and assume
//! that the records' signatures have been verified.
//!
//! NSEC and NSEC3 differ only in how they show whether a name exists and what its closest encloser
//! is. Every proof is built on those two questions, so it is written once for both.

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
    /// An unsigned zone starts at the name or, with opt-out or too many iterations, may start
    /// there.
    Unsigned(Proof),
    /// The name lies in the parent's zone.
    None,
    /// The name does not exist, so no zone starts at or below it.
    Absent,
    /// The records do not prove that there is no DS record.
    Unproved,
}

/// Verified records from one zone's NSEC or NSEC3 chain. If both kinds are present, NSEC is used.
pub(crate) struct DenialRecords<'a> {
    zone: &'a Name,
    nsec: NsecChain<'a>,
    nsec3: Nsec3Chain<'a>,
}

/// Returns whether the type bitmap at `name` proves NODATA for `rtype`.
fn lacks_type(types: Option<TypeBitmap<'_>>, name: &Name, rtype: Rtype) -> bool {
    let Some(types) = types else { return true };
    let can_deny_type = match rtype {
        // A bitmap with SOA is from the child zone, which cannot deny its own DS records. The root
        // is an exception, as it has no parent.
        Rtype::DS => !types.has(Rtype::SOA) || name.is_root(),
        // NXNAME marks a nonexistent name in compact denial of existence (RFC 9824).
        Rtype::ANY => types.is_empty() || types.has(Rtype::NXNAME),
        _ => !is_delegation(types),
    };
    // A CNAME would have answered the query, so its bit must be clear too (RFC 6840 §4.3).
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

    /// Returns the outcome to report when no proof was found.
    fn missing_proof(&self) -> Proof {
        if self.nsec.is_empty() && self.nsec3.has_too_many_iterations() {
            Proof::TooManyIterations
        } else {
            Proof::Missing
        }
    }

    /// Proves that `name` does not exist, and returns its longest existing ancestor
    /// (RFC 5155 §8.3).
    ///
    /// The [`Proof`] is that for the next closer name, which is one label longer than the ancestor.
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

    /// Proves NXDOMAIN: neither the name nor a wildcard that would match it exists (RFC 4035 §5.4,
    /// RFC 5155 §8.4).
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

    /// Proves NODATA: the name, or the wildcard that matches it, exists without `rtype`
    /// (RFC 5155 §8.5 to §8.7).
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
            // Opt-out omits unsigned delegations, and the empty non-terminals above them, from the
            // chain (RFC 5155 §8.6).
            (_, Proof::OptOut) => Proof::OptOut,
            _ => Proof::Missing,
        })
    }

    /// Proves that the wildcard at `encloser` is the closest match for `name`, by showing that the
    /// next closer name does not exist (RFC 4035 §5.3.4, RFC 5155 §8.8).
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

    /// Determines what a denial of DS records at `name` shows. An unsigned delegation needs the NS
    /// bit, or any name in a signed zone could be passed off as one (RFC 6840 §4.4).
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
