//! DNSSEC validation (RFC 4035 §5). The validator sends no queries itself: it gets DS and DNSKEY
//! records from a [`KeySource`].
//!
//! - [`anchors`] holds the trust anchors, and [`rollover`] tracks changes to their keys.
//! - [`chain`] builds the chain of trust from an anchor down to a zone's keys.
//! - [`verify`] checks a lookup result with those keys, using [`signature`] for each RRset and
//!   [`denial`] for NSEC and NSEC3 proofs.
//! - [`sentinel`] tells a client which root keys are trusted.

mod anchors;
mod chain;
pub(crate) mod crypto;
pub(crate) mod denial;
mod ds;
mod key_source;
pub(crate) mod rollover;
mod saved;
mod sentinel;
mod signature;
mod verify;

use std::sync::Arc;

use odoh_wire::{Name, Rtype};

use crate::budget::Budget;
use crate::lookup::{Content, LookupResult, Security, authority_name};
use crate::trace::Tracer;
use crate::{Bogus, Clock, Failure, FlushScope, Settings};
use anchors::TrustAnchors;
use chain::{ChainOfTrust, ZoneStatus};
pub(crate) use key_source::KeySource;
pub use rollover::AnchorState;

pub(crate) struct Validator {
    chain: ChainOfTrust,
}

/// The outcome of validating one lookup result.
pub(crate) struct Verdict {
    pub(crate) security: Security,
    /// Whether the result is bogus although the zone's keys are valid, so that another server may
    /// have a good copy.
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

    pub(crate) fn flush(&self, scope: &FlushScope) {
        self.chain.flush(scope);
    }

    /// Describes the cached status of the deepest zone at or above `name`.
    pub(crate) fn describe_zone(&self, name: &Name) -> Option<String> {
        let (zone, status) = self.chain.deepest_cached(name, &self.anchors().above(name)?)?;
        Some(format!("zone {zone} {status}"))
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

    /// Returns the zones down to `zone` whose DNSKEY RRsets are not cached, and are needed to
    /// validate `subject`. `has_ds` says whether the referral to a zone had DS records.
    ///
    /// The referrals are not validated yet, so this is a forecast that proves nothing.
    pub(crate) fn missing_keys(
        &self,
        zone: &Name,
        subject: &Name,
        has_ds: impl Fn(&Name) -> Option<bool>,
    ) -> Vec<Name> {
        let Some(anchor) = self.anchors().above(subject) else { return Vec::new() };
        let top = match self.chain.deepest_cached(zone, &anchor) {
            Some((cached, ZoneStatus::Secure(_))) => cached.label_count() + 1,
            Some((_, ZoneStatus::Insecure(_) | ZoneStatus::Bogus(_))) => return Vec::new(),
            None => anchor.label_count(),
        };
        let cuts = (top..=zone.label_count()).map(|labels| zone.suffix(labels)).filter_map(|cut| {
            let is_signed = cut == anchor || has_ds(&cut)?;
            Some((cut, is_signed))
        });
        cuts.map_while(|(cut, is_signed)| is_signed.then_some(cut)).collect()
    }

    /// Determines the security status of a lookup result. A secure result keeps only the records
    /// that were verified, with TTLs capped by their signatures.
    pub(crate) async fn validate(
        &self,
        lookup: &mut LookupResult,
        source: &dyn KeySource,
        budget: &Budget,
    ) -> Result<Verdict, Failure> {
        let final_verdict = |security| Ok(Verdict { security, try_other_server: false });
        // The name whose zone must have signed the result.
        let subject = match &lookup.content {
            // RRSIG records are not themselves signed (RFC 4035 §2.2).
            Content::Records(set) if set.rtype == Rtype::RRSIG => {
                return final_verdict(Security::Insecure(None));
            }
            Content::Dname(set) => {
                // A DNAME above a trust anchor must not redirect names below that anchor. Otherwise
                // an unsigned parent zone could bypass it.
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
        // The signer names in the RRSIGs say which zones' keys to fetch. If there are none, follow
        // the chain of trust to the name itself: only a proven unsigned delegation on the way makes
        // unsigned data acceptable (RFC 4035 §5.2).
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
                    // The claimed signer is not the apex of a zone.
                    ZoneStatus::Secure(keys) if keys.zone != zone => (Bogus::WrongSigner, true),
                    ZoneStatus::Secure(keys) => {
                        // Boxed, so that a question in an unsigned zone does not carry its state.
                        match Box::pin(verify::check(lookup, &keys, self.chain.verifier(budget)))
                            .await
                        {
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
