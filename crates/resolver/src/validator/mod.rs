//! DNSSEC validation (RFC 4035 §5). Sends nothing itself: keys come from a [`KeySource`].
//!
//! `chain` walks from a trust anchor down to a zone's keys, `signature` checks one RRset with them,
//! and `denial` holds the NSEC and NSEC3 proofs. `evidence` applies those two to a whole fact.

mod anchors;
mod chain;
pub(crate) mod crypto;
pub(crate) mod denial;
mod ds;
mod key_source;
pub(crate) mod rollover;
mod signature;
mod verify;

use std::sync::Arc;

use odoh_wire::{Name, Rtype};

use crate::budget::Budget;
use crate::lookup::{Content, LookupResult, Security, authority_name};
use crate::trace::Tracer;
use crate::{Bogus, Clock, Failure, Settings};
use anchors::TrustAnchors;
use chain::{ChainOfTrust, ZoneStatus};
pub(crate) use key_source::KeySource;
pub use rollover::AnchorState;

pub(crate) struct Validator {
    chain: ChainOfTrust,
}

pub(crate) struct Verdict {
    pub(crate) security: Security,
    /// The fact itself is bogus under good keys, so another server may have a better copy.
    pub(crate) try_other_server: bool,
}

impl Validator {
    pub(crate) fn new(settings: &Settings, clock: Arc<dyn Clock>, tracer: Tracer) -> Self {
        Self { chain: ChainOfTrust::new(settings, clock, tracer) }
    }

    pub(crate) fn anchors(&self) -> &TrustAnchors {
        &self.chain.anchors
    }

    pub(crate) fn cache_bytes(&self) -> u64 {
        self.chain.cache_bytes()
    }

    /// Fetches a trust anchor's DNSKEY RRset again. A failure leaves the cached keys in use.
    pub(crate) async fn refresh_anchor(
        &self,
        zone: &Name,
        source: &dyn KeySource,
        budget: &Budget,
    ) {
        self.chain.refresh_anchor(zone, source, budget).await;
    }

    /// Judges a fact. One that passes is left with only the records that were checked, and with
    /// TTLs that its signatures vouch for.
    pub(crate) async fn validate(
        &self,
        lookup: &mut LookupResult,
        source: &dyn KeySource,
        budget: &Budget,
    ) -> Result<Verdict, Failure> {
        let final_verdict = |security| Ok(Verdict { security, try_other_server: false });
        let subject = match &lookup.content {
            // Signatures are not signed.
            Content::Records(set) if set.rtype == Rtype::RRSIG => {
                return final_verdict(Security::Insecure(None));
            }
            Content::Dname(set) => {
                // A name under an anchor of its own is not for a zone further up to redirect.
                let own_anchor = self.anchors().above(&authority_name(&lookup.name, lookup.rtype));
                if own_anchor.is_some_and(|anchor| anchor.is_below(&set.name)) {
                    return final_verdict(Security::Bogus(Bogus::WrongSigner));
                }
                set.name.clone()
            }
            _ => authority_name(&lookup.name, lookup.rtype),
        };
        let Some(anchor) = self.anchors().above(&subject) else {
            return final_verdict(verify::accept_unsigned(lookup, None));
        };
        // Without a signer, it takes an unsigned delegation above the name to excuse the records.
        let signers = verify::signers(lookup, &subject, &anchor);
        let is_signed = !signers.is_empty();
        let mut verdict =
            Verdict { security: Security::Bogus(Bogus::Unsigned), try_other_server: true };
        for zone in if is_signed { signers } else { vec![subject] } {
            let (reason, try_other_server) =
                match self.chain.zone_status(&zone, &anchor, source, budget).await? {
                    ZoneStatus::Insecure(reason) => {
                        return final_verdict(verify::accept_unsigned(lookup, reason));
                    }
                    ZoneStatus::Bogus(reason) => (reason, false),
                    ZoneStatus::Secure(_) if !is_signed => (verify::unsigned_reason(lookup), true),
                    ZoneStatus::Secure(keys) if keys.zone != zone => (Bogus::WrongSigner, true),
                    ZoneStatus::Secure(keys) => {
                        match verify::check(lookup, &keys, self.chain.verifier(budget)).await {
                            Ok(security) => return final_verdict(security),
                            Err(Failure::Bogus(reason)) => (reason, true),
                            Err(failure) => return Err(failure),
                        }
                    }
                };
            verdict = Verdict { security: Security::Bogus(reason), try_other_server };
        }
        Ok(verdict)
    }
}
