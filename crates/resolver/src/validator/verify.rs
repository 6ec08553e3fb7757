//! Checks that a lookup result follows from the signed records that came with it.

use std::mem::take;

use odoh_wire::dnssec::Rrsig;
use odoh_wire::{Name, Rrset};

use super::denial::{DenialRecords, HashLimitReached, Nsec3Hasher, Proof};
use super::signature::{Verifier, ZoneKeys};
use crate::budget::Budget;
use crate::lookup::{Content, LookupResult, Security, Unsupported};
use crate::{Bogus, Failure};

/// Validates a result with the keys of the zone that signed it. A bogus result is left unchanged,
/// for clients that set CD.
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
                // A wildcard answer also needs proof that no closer name exists (RFC 4035 §5.3.4).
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

/// Validates an NXDOMAIN or NODATA result (RFC 4035 §5.4).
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
        // The response code is not signed, and some servers return NXDOMAIN for an empty
        // non-terminal. A secure proof of NODATA therefore overrides it.
        let no_data = denial.no_data(&lookup.name, lookup.rtype)?;
        let proof =
            if claims_nxdomain && no_data != Proof::Secure { Proof::Missing } else { no_data };
        Ok((proof, Content::NoData))
    };
    let (proof, content) = prove(&keys.zone, &lookup.proofs, verifier.budget, denial).await?;
    lookup.content = content;
    Ok(security(proof, bogus_reason)?)
}

/// Drops the NSEC and NSEC3 RRsets that do not verify. Returns the reason to report if the
/// remaining ones turn out to be insufficient.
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
            // The proof may belong to another zone in the same alias chain.
            Err(Failure::Bogus(Bogus::WrongSigner)) => {}
            Err(Failure::Bogus(reason)) => bogus_reason = reason,
            Err(failure) => return Err(failure),
        }
    }
    Ok(bogus_reason)
}

/// Runs `proof` to completion. Whenever it uses up its allowance of NSEC3 hashes, this yields and
/// runs it again. The hasher remembers its results, so each run gets further.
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

/// Accepts a result from a zone that is not validated. Its proofs are kept wherever they could
/// matter, because a downstream validator may have a trust anchor for the zone.
pub(super) fn accept_unsigned(lookup: &mut LookupResult, reason: Option<Unsupported>) -> Security {
    if lookup.rrset().is_some_and(|set| set.signatures.is_empty()) {
        lookup.proofs.clear();
    }
    Security::Insecure(reason)
}

/// Returns why a result from a signed zone is bogus when it has no plausible signer.
pub(super) fn unsigned_reason(lookup: &LookupResult) -> Bogus {
    match lookup.rrsets().next() {
        None => Bogus::NoDenialProof,
        Some(set) if set.signatures.is_empty() => Bogus::Unsigned,
        Some(_) => Bogus::WrongSigner,
    }
}

/// Returns the signer names in the result's RRSIGs that lie between `anchor` and `subject`, deepest
/// first. Other signers are ignored, or naming an unsigned zone would be a downgrade.
pub(super) fn signers(lookup: &LookupResult, subject: &Name, anchor: &Name) -> Vec<Name> {
    // For a positive result only the answer's signers count, not those of the proofs.
    let sets = lookup.rrsets().take(if lookup.rrset().is_some() { 1 } else { usize::MAX });
    let signatures = sets.flat_map(|set| &set.signatures).filter_map(|data| Rrsig::parse(data));
    let mut signers: Vec<_> = signatures.map(|signature| signature.signer).collect();
    signers.retain(|signer| subject.is_within(signer) && signer.is_within(anchor));
    signers.sort_by(|a, b| b.cmp(a));
    signers.dedup();
    signers
}
