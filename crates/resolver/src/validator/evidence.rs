//! Whether a fact follows from the signed records that came with it.

use std::mem::take;

use odoh_wire::{Name, Rrset};

use super::denial::{Chain, Hasher, OutOfHashes, Proof};
use super::signature::{Verifier, ZoneKeys};
use crate::budget::Budget;
use crate::fact::{Content, Fact, Security, Unsupported};
use crate::{Bogus, Failure};

/// Checks a fact under the keys of the zone that signed it. A bogus fact is left as it came.
pub(super) async fn check(
    original: &mut Fact,
    keys: &ZoneKeys,
    verifier: Verifier<'_>,
) -> Result<Security, Failure> {
    let mut fact = original.clone();
    let security = match fact.rrset_mut() {
        None => check_denial(&mut fact, keys, verifier).await?,
        Some(set) => {
            let verified = verifier.verify(set, keys).await?;
            let owner = set.name.clone();
            fact.signed_for = fact.signed_for.min(verified.valid_for);
            match verified.wildcard.and_then(|wildcard| wildcard.parent()) {
                None => {
                    fact.proofs.clear();
                    Security::Secure
                }
                Some(encloser) => {
                    let missing = verify_proofs(&mut fact, keys, verifier).await?;
                    let expansion = |chain: &mut Chain<'_>| chain.expansion(&owner, &encloser);
                    security(
                        prove(&keys.zone, &fact.proofs, verifier.budget, expansion).await?,
                        missing,
                    )?
                }
            }
        }
    };
    *original = fact;
    Ok(security)
}

async fn check_denial(
    fact: &mut Fact,
    keys: &ZoneKeys,
    verifier: Verifier<'_>,
) -> Result<Security, Failure> {
    if let Some(soa) = &mut fact.soa {
        fact.signed_for = fact.signed_for.min(verifier.verify_exact(soa, keys).await?);
    }
    let missing = verify_proofs(fact, keys, verifier).await?;
    let claims_absence = matches!(fact.content, Content::NxDomain);
    let denial = |chain: &mut Chain<'_>| {
        let absence = if claims_absence { chain.name_error(&fact.name)? } else { Proof::Missing };
        if absence != Proof::Missing {
            return Ok((absence, Content::NxDomain));
        }
        // The response code is not signed, and some servers give NXDOMAIN for an empty
        // non-terminal. If the proof shows that the name exists, the proof wins.
        let lack = chain.no_data(&fact.name, fact.rtype)?;
        Ok((
            if claims_absence && lack != Proof::Secure { Proof::Missing } else { lack },
            Content::NoData,
        ))
    };
    let (proof, content) = prove(&keys.zone, &fact.proofs, verifier.budget, denial).await?;
    fact.content = content;
    Ok(security(proof, missing)?)
}

/// Keeps the proofs that verify. Gives the reason to report should those not be enough.
pub(super) async fn verify_proofs(
    fact: &mut Fact,
    keys: &ZoneKeys,
    verifier: Verifier<'_>,
) -> Result<Bogus, Failure> {
    let mut missing = Bogus::NoDenialProof;
    for mut set in take(&mut fact.proofs) {
        match verifier.verify_exact(&mut set, keys).await {
            Ok(valid_for) => {
                fact.signed_for = fact.signed_for.min(valid_for);
                fact.proofs.push(set);
            }
            Err(Failure::Bogus(Bogus::WrongSigner)) => {}
            Err(Failure::Bogus(reason)) => missing = reason,
            Err(failure) => return Err(failure),
        }
    }
    Ok(missing)
}

/// Runs a proof to its end, pausing each time that it has used up its allowance of hashes.
pub(super) async fn prove<T>(
    zone: &Name,
    sets: &[Rrset],
    budget: &Budget,
    proof: impl Fn(&mut Chain<'_>) -> Result<T, OutOfHashes>,
) -> Result<T, Failure> {
    let mut hasher = Hasher::new();
    loop {
        let outcome = proof(&mut Chain::new(zone, sets, &mut hasher));
        budget.note_hashes(hasher.computed());
        match outcome {
            Ok(result) => return Ok(result),
            Err(OutOfHashes) => budget.pause().await?,
        }
        hasher.renew();
    }
}

fn security(proof: Proof, missing: Bogus) -> Result<Security, Bogus> {
    match proof {
        Proof::Secure => Ok(Security::Secure),
        Proof::OptOut => Ok(Security::Insecure(None)),
        Proof::TooCostly => Ok(Security::Insecure(Some(Unsupported::Nsec3Iterations))),
        Proof::Missing => Err(missing),
    }
}

/// Passes a fact from a zone that is not validated. A validator behind us may have an anchor for
/// it, so the proofs stay wherever they could matter.
pub(super) fn accept_unsigned(fact: &mut Fact, reason: Option<Unsupported>) -> Security {
    if fact.rrset().is_some_and(|set| set.signatures.is_empty()) {
        fact.proofs.clear();
    }
    Security::Insecure(reason)
}

/// Why a fact that names no usable signer is bogus in a signed zone.
pub(super) fn unsigned_reason(fact: &Fact) -> Bogus {
    match fact.rrsets().next() {
        None => Bogus::NoDenialProof,
        Some(set) if set.signatures.is_empty() => Bogus::Unsigned,
        Some(_) => Bogus::WrongSigner,
    }
}
