//! Verifies the signatures of one RRset with a zone's keys (RFC 4035 §5.3).

use odoh_wire::dnssec::{Dnskey, Rrsig};
use odoh_wire::{Name, Rdata, Rrset};

use super::crypto::{self, Algorithms};
use crate::budget::Budget;
use crate::trace::{Step, Tracer};
use crate::{Bogus, Failure, limits};

/// An estimate of the bytes that a cached key takes beyond its data.
const KEY_OVERHEAD: usize = 64;

/// The DNSKEYs that may sign for a zone, each with its key tag.
pub(super) struct ZoneKeys {
    pub(super) zone: Name,
    keys: Vec<(u16, Rdata)>,
}

impl ZoneKeys {
    /// Collects `keys`, except revoked ones, which may sign only their own revocation
    /// (RFC 5011 §2.1).
    pub(super) fn new<'a>(zone: &Name, keys: impl IntoIterator<Item = &'a Rdata>) -> Self {
        let usable =
            |data: &&Rdata| Dnskey::parse(data).is_some_and(|key| !key.has(Dnskey::REVOKED));
        Self::including_revoked(zone, keys.into_iter().filter(usable))
    }

    /// Collects `keys`, except those whose protocol field is invalid (RFC 4034 §2.1.2).
    pub(super) fn including_revoked<'a>(
        zone: &Name,
        keys: impl IntoIterator<Item = &'a Rdata>,
    ) -> Self {
        let tagged = |data: &Rdata| {
            let key = Dnskey::parse(data).filter(|key| key.protocol == Dnskey::PROTOCOL)?;
            Some((key.tag(), data.clone()))
        };
        Self { zone: zone.clone(), keys: keys.into_iter().filter_map(tagged).collect() }
    }

    /// Returns the keys with a given tag and algorithm. Tags are not unique, so each key must be
    /// tried (RFC 4035 §5.3.1).
    pub(super) fn matching(
        &self,
        tag: u16,
        algorithm: u8,
    ) -> impl Iterator<Item = (&Rdata, Dnskey<'_>)> {
        let tagged = self.keys.iter().filter(move |(own, _)| *own == tag);
        let parsed = tagged.filter_map(|(_, data)| Some((data, Dnskey::parse(data)?)));
        parsed.filter(move |(_, key)| key.algorithm == algorithm)
    }

    pub(super) fn data(&self) -> impl Iterator<Item = &Rdata> {
        self.keys.iter().map(|(_, data)| data)
    }

    pub(super) fn tags(&self) -> Vec<u16> {
        self.keys.iter().map(|(tag, _)| *tag).collect()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub(super) fn footprint(&self) -> usize {
        self.keys.iter().map(|(_, data)| data.len() + KEY_OVERHEAD).sum()
    }
}

/// What a verified signature says about its RRset.
pub(super) struct Verified {
    /// The seconds until the signature expires.
    pub(super) valid_for: u32,
    /// The wildcard that the RRset was expanded from, if any.
    pub(super) wildcard: Option<Name>,
}

/// Verifies signatures at one moment in time, and charges the work to a budget.
#[derive(Clone, Copy)]
pub(super) struct Verifier<'a> {
    pub(super) algorithms: Algorithms,
    /// The Unix time modulo 2³², as RRSIG records count it.
    pub(super) now: u32,
    pub(super) accepts_future_signatures: bool,
    pub(super) budget: &'a Budget,
    pub(super) tracer: &'a Tracer,
}

impl Verifier<'_> {
    /// Verifies `set`, for which one good signature suffices (RFC 6840 §5.4).
    ///
    /// That signature is moved to the front, where the caches look for it. The TTL is capped at the
    /// signed original TTL (RFC 4035 §5.3.3).
    pub(super) async fn verify(
        self,
        set: &mut Rrset,
        keys: &ZoneKeys,
    ) -> Result<Verified, Failure> {
        let mut reason = Bogus::Unsigned;
        let mut tries = 0;
        for (index, data) in set.signatures.clone().iter().enumerate() {
            let Some(signature) = Rrsig::parse(data) else { continue };
            if !could_sign(&signature, set, &keys.zone) {
                reason = more_specific(reason, Bogus::WrongSigner);
                continue;
            }
            reason = more_specific(reason, Bogus::NoKeyForSignature);
            if !self.algorithms.supports(signature.algorithm) {
                continue;
            }
            for (_, key) in keys.matching(signature.key_tag, signature.algorithm) {
                let usable =
                    if key.has(Dnskey::ZONE_KEY) { Ok(()) } else { Err(Bogus::NotZoneKey) };
                let seconds_left = match seconds_left(&signature, self.now) {
                    Err(Bogus::NotYetValid) if self.accepts_future_signatures => {
                        seconds_left(&signature, signature.inception)
                    }
                    outcome => outcome,
                };
                let valid_for = match usable.and(seconds_left) {
                    Ok(seconds) => seconds,
                    Err(problem) => {
                        reason = more_specific(reason, problem);
                        continue;
                    }
                };
                if tries == limits::SIGNATURE_TRIES {
                    return Err(Bogus::TooManyTries.into());
                }
                tries += 1;
                self.budget.charge_signature_check().await?;
                if crypto::verify(&key, &signature.signed_data(set), signature.signature) {
                    set.signatures.swap(0, index);
                    set.ttl = set.ttl.min(signature.original_ttl);
                    return Ok(Verified {
                        valid_for,
                        wildcard: signature.wildcard_source(&set.name),
                    });
                }
                reason = Bogus::BadSignature;
            }
        }
        self.trace_failure(set, keys, reason);
        Err(reason.into())
    }

    /// Reports each of the zone's signatures on an RRset that none of them verifies.
    fn trace_failure(self, set: &Rrset, keys: &ZoneKeys, reason: Bogus) {
        let signatures = set.signatures.iter().filter_map(|data| Rrsig::parse(data));
        for signature in signatures.filter(|signature| signature.signer == keys.zone) {
            self.tracer.emit(|| Step::FailedSignature {
                name: set.name.clone(),
                rtype: set.rtype,
                key_tag: signature.key_tag,
                validity: signature.inception..signature.expiration,
                reason,
            });
        }
    }

    /// Verifies `set` and rejects a wildcard expansion. Returns the seconds until the signature
    /// expires.
    ///
    /// This is for SOA, DS, DNSKEY, NSEC and NSEC3 records. A wildcard's NSEC, for example, could
    /// otherwise be replayed under any name that the wildcard matches.
    pub(super) async fn verify_exact(
        self,
        set: &mut Rrset,
        keys: &ZoneKeys,
    ) -> Result<u32, Failure> {
        match self.verify(set, keys).await? {
            Verified { valid_for, wildcard: None } => Ok(valid_for),
            Verified { .. } => Err(Bogus::WrongSigner.into()),
        }
    }
}

/// Chooses the reason to report, so that an irrelevant signature does not hide why a relevant one
/// failed.
fn more_specific(earlier: Bogus, later: Bogus) -> Bogus {
    match earlier {
        Bogus::Unsigned | Bogus::WrongSigner | Bogus::NoKeyForSignature => later,
        _ => earlier,
    }
}

/// Returns whether a signature's signer and label count fit the RRset (RFC 4035 §5.3.1). A count
/// below that of the apex would claim a wildcard outside the zone.
fn could_sign(signature: &Rrsig<'_>, set: &Rrset, zone: &Name) -> bool {
    signature.signer == *zone
        && set.name.is_within(zone)
        && (zone.label_count()..=set.name.label_count()).contains(&signature.labels.into())
}

/// Checks a signature's validity period in serial number arithmetic (RFC 4034 §3.1.5), and returns
/// the seconds until it expires.
///
/// The inception may be slightly in the future, as the signer's clock may be ahead of ours.
/// Expiration gets no such allowance, which would only help replay attacks.
fn seconds_left(signature: &Rrsig<'_>, now: u32) -> Result<u32, Bogus> {
    let seconds_between =
        |earlier: u32, later: u32| u32::try_from(later.wrapping_sub(earlier) as i32).ok();
    let left = seconds_between(now, signature.expiration).ok_or(Bogus::Expired)?;
    let lifetime =
        seconds_between(signature.inception, signature.expiration).ok_or(Bogus::NotYetValid)?;
    let (min_skew, max_skew) = limits::INCEPTION_SKEW;
    let skew = (lifetime / 10).clamp(min_skew, max_skew);
    seconds_between(signature.inception, now.wrapping_add(skew))
        .map(|_| left)
        .ok_or(Bogus::NotYetValid)
}
