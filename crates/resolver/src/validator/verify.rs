//! Whether a fact follows from the signed records that came with it.

use std::mem::take;

use odoh_wire::dnssec::Rrsig;
use odoh_wire::{Name, Rrset};

use super::denial::{DenialRecords, HashLimitReached, Nsec3Hasher, Proof};
use super::signature::{Verifier, ZoneKeys};
use crate::budget::Budget;
use crate::lookup::{Content, LookupResult, Security, Unsupported};
use crate::{Bogus, Failure};

/// Checks a fact under the keys of the zone that signed it. A bogus fact is left as it came.
pub(super) async fn check(
    original: &mut LookupResult,
    keys: &ZoneKeys,
    verifier: Verifier<'_>,
) -> Result<Security, Failure> {
    let mut lookup = original.clone();
    let security = match lookup.rrset_mut() {
        None => check_denial(&mut lookup, keys, verifier).await?,
        Some(set) => {
            let verified = verifier.verify(set, keys).await?;
            let owner = set.name.clone();
            lookup.signature_ttl = lookup.signature_ttl.min(verified.valid_for);
            match verified.wildcard.and_then(|wildcard| wildcard.parent()) {
                None => {
                    lookup.proofs.clear();
                    Security::Secure
                }
                Some(encloser) => {
                    let bogus_reason = verify_proofs(&mut lookup, keys, verifier).await?;
                    let expansion = |denial: &mut DenialRecords<'_>| {
                        denial.wildcard_expansion(&owner, &encloser)
                    };
                    let proof =
                        prove(&keys.zone, &lookup.proofs, verifier.budget, expansion).await?;
                    security(proof, bogus_reason)?
                }
            }
        }
    };
    *original = lookup;
    Ok(security)
}

async fn check_denial(
    lookup: &mut LookupResult,
    keys: &ZoneKeys,
    verifier: Verifier<'_>,
) -> Result<Security, Failure> {
    if let Some(soa) = &mut lookup.soa {
        lookup.signature_ttl = lookup.signature_ttl.min(verifier.verify_exact(soa, keys).await?);
    }
    let bogus_reason = verify_proofs(lookup, keys, verifier).await?;
    let claims_nxdomain = matches!(lookup.content, Content::NxDomain);
    let denial = |denial: &mut DenialRecords<'_>| {
        let name_error =
            if claims_nxdomain { denial.name_error(&lookup.name)? } else { Proof::Missing };
        if name_error != Proof::Missing {
            return Ok((name_error, Content::NxDomain));
        }
        // The response code is not signed, and some servers give NXDOMAIN for an empty
        // non-terminal. If the proof shows that the name exists, the proof wins.
        let no_data = denial.no_data(&lookup.name, lookup.rtype)?;
        let proof =
            if claims_nxdomain && no_data != Proof::Secure { Proof::Missing } else { no_data };
        Ok((proof, Content::NoData))
    };
    let (proof, content) = prove(&keys.zone, &lookup.proofs, verifier.budget, denial).await?;
    lookup.content = content;
    Ok(security(proof, bogus_reason)?)
}

/// Keeps the proofs that verify. Gives the reason to report should those not be enough.
pub(super) async fn verify_proofs(
    lookup: &mut LookupResult,
    keys: &ZoneKeys,
    verifier: Verifier<'_>,
) -> Result<Bogus, Failure> {
    let mut bogus_reason = Bogus::NoDenialProof;
    for mut set in take(&mut lookup.proofs) {
        match verifier.verify_exact(&mut set, keys).await {
            Ok(valid_for) => {
                lookup.signature_ttl = lookup.signature_ttl.min(valid_for);
                lookup.proofs.push(set);
            }
            Err(Failure::Bogus(Bogus::WrongSigner)) => {}
            Err(Failure::Bogus(reason)) => bogus_reason = reason,
            Err(failure) => return Err(failure),
        }
    }
    Ok(bogus_reason)
}

/// Runs a proof to its end, pausing each time that it has used up its allowance of hashes.
pub(super) async fn prove<T>(
    zone: &Name,
    sets: &[Rrset],
    budget: &Budget,
    proof: impl Fn(&mut DenialRecords<'_>) -> Result<T, HashLimitReached>,
) -> Result<T, Failure> {
    let mut hasher = Nsec3Hasher::new();
    loop {
        let outcome = proof(&mut DenialRecords::new(zone, sets, &mut hasher));
        budget.record_hashes(hasher.computed());
        match outcome {
            Ok(result) => return Ok(result),
            Err(HashLimitReached) => budget.pause().await?,
        }
        hasher.renew_allowance();
    }
}

fn security(proof: Proof, bogus_reason: Bogus) -> Result<Security, Bogus> {
    match proof {
        Proof::Secure => Ok(Security::Secure),
        Proof::OptOut => Ok(Security::Insecure(None)),
        Proof::TooManyIterations => Ok(Security::Insecure(Some(Unsupported::Nsec3Iterations))),
        Proof::Missing => Err(bogus_reason),
    }
}

/// Passes a fact from a zone that is not validated. A validator behind us may have an anchor for
/// it, so the proofs stay wherever they could matter.
pub(super) fn accept_unsigned(lookup: &mut LookupResult, reason: Option<Unsupported>) -> Security {
    if lookup.rrset().is_some_and(|set| set.signatures.is_empty()) {
        lookup.proofs.clear();
    }
    Security::Insecure(reason)
}

/// Why a fact that names no usable signer is bogus in a signed zone.
pub(super) fn unsigned_reason(lookup: &LookupResult) -> Bogus {
    match lookup.rrsets().next() {
        None => Bogus::NoDenialProof,
        Some(set) if set.signatures.is_empty() => Bogus::Unsigned,
        Some(_) => Bogus::WrongSigner,
    }
}

/// The zones that claim to have signed the fact and could hold it, the deepest first.
pub(super) fn signers(lookup: &LookupResult, subject: &Name, anchor: &Name) -> Vec<Name> {
    let sets = lookup.rrsets().take(if lookup.rrset().is_some() { 1 } else { usize::MAX });
    let signatures = sets.flat_map(|set| &set.signatures).filter_map(|data| Rrsig::parse(data));
    let mut signers: Vec<_> = signatures.map(|signature| signature.signer).collect();
    signers.retain(|signer| subject.is_within(signer) && signer.is_within(anchor));
    signers.sort_by(|a, b| b.cmp(a));
    signers.dedup();
    signers
}
