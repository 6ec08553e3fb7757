//! DNSSEC validation (RFC 4035 §5). Sends nothing itself: keys come from a [`KeySource`].
//!
//! `chain` walks from a trust anchor down to a zone's keys, `signature` checks one RRset with them,
//! and `denial` holds the NSEC and NSEC3 proofs. `evidence` applies those two to a whole fact.

mod anchors;
mod chain;
mod crypto;
pub(crate) mod denial;
mod rollover;
mod signature;
mod verify;

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use odoh_wire::dnssec::Rrsig;
use odoh_wire::{Name, Rtype, TtlBounds};

use crate::budget::Budget;
use crate::cache::{Share, TtlCache};
use crate::lookup::{Content, LookupResult, Security, authority_name};
use crate::trace::Tracer;
use crate::{Bogus, Clock, Failure, Settings};
use anchors::TrustAnchors;
pub(crate) use anchors::unusable_anchors;
use chain::{KeyEntry, ZoneStatus};
use crypto::Algorithms;
pub(crate) use crypto::digest_length;
pub use rollover::AnchorState;
use signature::Verifier;

/// Where DS and DNSKEY records come from. Nothing that it gives is believed unchecked.
pub(crate) trait KeySource: Sync {
    /// Fetches the records, from another server than those `rejected`.
    fn fetch<'a>(
        &'a self,
        name: &'a Name,
        rtype: Rtype,
        rejected: &'a [SocketAddr],
    ) -> BoxFuture<'a, Result<LookupResult, Failure>>;

    /// A zone's DS records or their denial, if they are at hand without a query.
    fn referral(&self, zone: &Name) -> Option<LookupResult>;
}

pub(crate) struct Validator {
    anchors: TrustAnchors,
    key_cache: TtlCache<Name, KeyEntry>,
    algorithms: Algorithms,
    ttl: TtlBounds,
    clock: Arc<dyn Clock>,
    tracer: Tracer,
}

pub(crate) struct Verdict {
    pub(crate) security: Security,
    /// The fact itself is bogus under good keys, so another server may have a better copy.
    pub(crate) try_other_server: bool,
}

impl Validator {
    pub(crate) fn new(settings: &Settings, clock: Arc<dyn Clock>, tracer: Tracer) -> Self {
        Self {
            anchors: TrustAnchors::new(settings, clock.clone()),
            key_cache: TtlCache::new(Share::Keys.of(settings.cache_bytes), clock.clone()),
            algorithms: Algorithms { sha1: settings.validate_sha1 },
            ttl: settings.ttl,
            clock,
            tracer,
        }
    }

    pub(crate) fn anchors(&self) -> &TrustAnchors {
        &self.anchors
    }

    pub(crate) fn cache_bytes(&self) -> u64 {
        self.key_cache.bytes()
    }

    fn verifier<'a>(&self, budget: &'a Budget) -> Verifier<'a> {
        Verifier { algorithms: self.algorithms, now: self.clock.unix_time() as u32, budget }
    }

    /// Judges a fact. One that passes is left with only the records that were checked, and with
    /// TTLs that its signatures vouch for.
    pub(crate) async fn validate(
        &self,
        lookup: &mut LookupResult,
        source: &dyn KeySource,
        budget: &Budget,
    ) -> Result<Verdict, Failure> {
        let settled = |security| Ok(Verdict { security, try_other_server: false });
        let subject = match &lookup.content {
            // Signatures are not signed.
            Content::Records(set) if set.rtype == Rtype::RRSIG => {
                return settled(Security::Insecure(None));
            }
            Content::Dname(set) => {
                // A name under an anchor of its own is not for a zone further up to redirect.
                let own_anchor = self.anchors.above(&authority_name(&lookup.name, lookup.rtype));
                if own_anchor.is_some_and(|anchor| anchor.is_below(&set.name)) {
                    return settled(Security::Bogus(Bogus::WrongSigner));
                }
                set.name.clone()
            }
            _ => authority_name(&lookup.name, lookup.rtype),
        };
        let Some(anchor) = self.anchors.above(&subject) else {
            return settled(verify::accept_unsigned(lookup, None));
        };
        // Without a signer, it takes an unsigned delegation above the name to excuse the records.
        let signers = signers(lookup, &subject, &anchor);
        let is_signed = !signers.is_empty();
        let mut verdict =
            Verdict { security: Security::Bogus(Bogus::Unsigned), try_other_server: true };
        for zone in if is_signed { signers } else { vec![subject] } {
            let (reason, try_other_server) =
                match self.zone_status(&zone, &anchor, source, budget).await? {
                    ZoneStatus::Insecure(reason) => {
                        return settled(verify::accept_unsigned(lookup, reason));
                    }
                    ZoneStatus::Bogus(reason) => (reason, false),
                    ZoneStatus::Secure(_) if !is_signed => (verify::unsigned_reason(lookup), true),
                    ZoneStatus::Secure(keys) if keys.zone != zone => (Bogus::WrongSigner, true),
                    ZoneStatus::Secure(keys) => {
                        match verify::check(lookup, &keys, self.verifier(budget)).await {
                            Ok(security) => return settled(security),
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

/// The zones that claim to have signed the fact and could hold it, the deepest first.
fn signers(lookup: &LookupResult, subject: &Name, anchor: &Name) -> Vec<Name> {
    let sets = lookup.rrsets().take(if lookup.rrset().is_some() { 1 } else { usize::MAX });
    let signatures = sets.flat_map(|set| &set.signatures).filter_map(|data| Rrsig::parse(data));
    let mut signers: Vec<_> = signatures.map(|signature| signature.signer).collect();
    signers.retain(|signer| subject.is_within(signer) && signer.is_within(anchor));
    signers.sort_by(|a, b| b.cmp(a));
    signers.dedup();
    signers
}
