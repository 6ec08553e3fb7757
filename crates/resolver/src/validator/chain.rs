//! Builds the chain of trust from an anchor down through DS and DNSKEY records (RFC 4035 §5.2).

use std::fmt;
use std::sync::Arc;

use odoh_wire::{Name, Rdata, Rtype, TtlBounds};

use super::anchors::TrustAnchors;
use super::crypto::Algorithms;
use super::denial::{Cut, DenialRecords, Proof};
use super::ds::{keys_for_ds, usable_ds};
use super::key_source::KeySource;
use super::signature::{Verifier, ZoneKeys};
use super::verify;
use crate::budget::Budget;
use crate::cache::{Share, TtlCache};
use crate::lookup::{Content, LookupResult, Security, Unsupported};
use crate::trace::{Step, Tracer};
use crate::{Bogus, Clock, Failure, FlushScope, Settings, limits};

/// The security status of a zone, with its keys if it is secure.
#[derive(Clone)]
pub(super) enum ZoneStatus {
    Secure(Arc<ZoneKeys>),
    Insecure(Option<Unsupported>),
    Bogus(Bogus),
}

/// What the key cache knows about one name on the way down from an anchor.
#[derive(Clone)]
pub(super) enum KeyEntry {
    /// A zone starts at the name.
    Zone(ZoneStatus),
    /// The name belongs to the zone above it.
    NoCut,
    /// The name does not exist, so no zone starts at or below it.
    NxDomain,
}

impl KeyEntry {
    /// Estimates the bytes that the entry for `name` owns on the heap.
    fn footprint(&self, name: &Name) -> usize {
        match self {
            Self::Zone(ZoneStatus::Secure(keys)) => name.wire().len() + keys.footprint(),
            _ => name.wire().len(),
        }
    }
}

/// The validated answer of a parent zone to a DS query.
enum DsOutcome {
    /// The data of the DS records.
    Signed(Vec<Rdata>),
    /// There are no DS records, and the proof shows what is at the name instead.
    NoDs(KeyEntry),
}

/// A value with the seconds for which it may be cached, or a failure.
type WithTtl<T> = Result<(T, u32), Failure>;

/// Builds chains of trust, and caches the validated keys of each zone along them.
pub(super) struct ChainOfTrust {
    pub(super) anchors: TrustAnchors,
    key_cache: TtlCache<Name, KeyEntry>,
    caches_failures: bool,
    accepts_future_signatures: bool,
    algorithms: Algorithms,
    ttl: TtlBounds,
    clock: Arc<dyn Clock>,
    tracer: Tracer,
}

impl ChainOfTrust {
    pub(super) fn new(settings: &Settings, clock: Arc<dyn Clock>, tracer: Tracer) -> Self {
        Self {
            anchors: TrustAnchors::new(settings, clock.clone()),
            key_cache: TtlCache::new(Share::Keys.of(settings.cache_bytes), clock.clone()),
            caches_failures: settings.cache_key_failures,
            accepts_future_signatures: settings.accept_future_signatures,
            algorithms: Algorithms { sha1: settings.validate_sha1 },
            ttl: settings.ttl,
            clock,
            tracer,
        }
    }

    pub(super) fn cache_bytes(&self) -> u64 {
        self.key_cache.bytes()
    }

    /// Forgets the keys within `scope`, and each entry above it that could stop a new walk.
    pub(super) fn flush(&self, scope: &FlushScope) {
        self.key_cache.remove_if(|name, entry| match entry {
            KeyEntry::Zone(ZoneStatus::Secure(_)) => scope.covers(name),
            _ => scope.reaches_into(name),
        });
    }

    /// Returns each cached zone with its status and remaining TTL.
    pub(super) fn cached_zones(&self) -> impl Iterator<Item = (Name, ZoneStatus, u32)> {
        self.key_cache.iter().filter_map(|(name, entry, ttl)| match entry {
            KeyEntry::Zone(status) => Some((name, status, ttl)),
            KeyEntry::NoCut | KeyEntry::NxDomain => None,
        })
    }

    /// Restores a zone's saved status, unless the zone has been validated since the start.
    pub(super) fn restore(&self, zone: Name, status: ZoneStatus, ttl: u32) {
        let entry = KeyEntry::Zone(status);
        let bytes = entry.footprint(&zone);
        self.key_cache.insert_if_absent(zone, entry, ttl.min(self.ttl.max), bytes);
    }

    /// Returns a signature verifier that uses the current time and charges `budget`.
    pub(super) fn verifier<'a>(&'a self, budget: &'a Budget) -> Verifier<'a> {
        Verifier {
            algorithms: self.algorithms,
            now: self.clock.unix_time() as u32,
            accepts_future_signatures: self.accepts_future_signatures,
            budget,
            tracer: &self.tracer,
        }
    }

    /// Returns the deepest zone between `anchor` and `target` whose status is cached.
    pub(super) fn deepest_cached(
        &self,
        target: &Name,
        anchor: &Name,
    ) -> Option<(Name, ZoneStatus)> {
        let mut names = target.ancestors().take_while(|name| name.is_within(anchor));
        names.find_map(|name| match self.key_cache.get(&name)? {
            (KeyEntry::Zone(status), _) => Some((name, status)),
            _ => None,
        })
    }

    /// Returns the status of the zone that contains `target`, which must lie within `anchor`.
    ///
    /// The walk starts at the deepest cached zone. It stops at the first insecure or bogus zone,
    /// whose status applies to everything below.
    pub(super) async fn zone_status(
        &self,
        target: &Name,
        anchor: &Name,
        source: &dyn KeySource,
        budget: &Budget,
    ) -> Result<ZoneStatus, Failure> {
        // The fetches are boxed, so that a question in a known zone does not carry their state.
        let (mut current, mut status) = match self.deepest_cached(target, anchor) {
            Some(deepest) => deepest,
            None => match self
                .store(anchor, Box::pin(self.anchor_entry(anchor, source, budget)).await)?
            {
                KeyEntry::Zone(status) => (anchor.clone(), status),
                KeyEntry::NoCut | KeyEntry::NxDomain => {
                    return Ok(ZoneStatus::Bogus(Bogus::NoKeyForDs));
                }
            },
        };
        // Each label that is not a zone cut costs a DS query, so their number is limited. Stopping
        // early is safe: the data must then validate with the last secure zone's keys.
        let mut labels_walked = 0;
        while let ZoneStatus::Secure(keys) = &status
            && current != *target
            && labels_walked < limits::DS_SEARCH_LABELS
        {
            let (next, referral) = next_name(&current, target, keys, source);
            let entry = match self.key_cache.get(&next) {
                Some((entry, _)) => entry,
                None => {
                    let entry =
                        Box::pin(self.child_entry(&next, keys, referral, source, budget)).await;
                    self.store(&next, entry)?
                }
            };
            match entry {
                KeyEntry::Zone(below) => {
                    status = below;
                    labels_walked = 0;
                }
                KeyEntry::NoCut => labels_walked += 1,
                KeyEntry::NxDomain => break,
            }
            current = next;
        }
        Ok(status)
    }

    /// Fetches a trust anchor's DNSKEY RRset again. A failure leaves the cached keys in use.
    pub(super) async fn refresh_anchor(
        &self,
        zone: &Name,
        source: &dyn KeySource,
        budget: &Budget,
    ) {
        let entry = self.anchor_entry(zone, source, budget).await;
        if entry.is_ok() {
            let _ = self.store(zone, entry);
        }
    }

    /// Caches an entry. A failure is cached as a bogus zone, unless it only reflects this
    /// question's budget or an overload.
    fn store(&self, name: &Name, entry: WithTtl<KeyEntry>) -> Result<KeyEntry, Failure> {
        let bogus = |reason: Bogus| (KeyEntry::Zone(ZoneStatus::Bogus(reason)), reason.ttl());
        let (entry, ttl) = match entry {
            Ok(with_ttl) => with_ttl,
            Err(Failure::Bogus(reason)) => bogus(reason),
            Err(failure) if failure.aborts_question() => return Err(failure),
            Err(_) => bogus(Bogus::KeysUnavailable),
        };
        if self.caches_failures || !matches!(entry, KeyEntry::Zone(ZoneStatus::Bogus(_))) {
            self.key_cache.insert(name.clone(), entry.clone(), ttl, entry.footprint(name));
        }
        if let KeyEntry::Zone(status) = &entry {
            self.tracer.emit(|| Step::ZoneStatus { zone: name.clone(), state: status.to_string() });
        }
        Ok(entry)
    }

    /// Fetches the DNSKEY RRset at a trust anchor, and validates it with the anchor's trusted keys.
    async fn anchor_entry(
        &self,
        zone: &Name,
        source: &dyn KeySource,
        budget: &Budget,
    ) -> WithTtl<KeyEntry> {
        if self.anchors.uses_disabled_algorithm(zone, self.algorithms) {
            let status = ZoneStatus::Insecure(Some(Unsupported::Algorithm));
            return Ok((KeyEntry::Zone(status), self.ttl.max));
        }
        let mut refetcher = Refetcher::new(zone, Rtype::DNSKEY, source, budget);
        loop {
            let mut lookup = refetcher.fetch().await?;
            let checked = async {
                // Apply revocations first, so that a revoked key cannot validate this RRset.
                if let Some(set) = lookup.rrset() {
                    self.anchors.apply_revocations(set, self.verifier(budget)).await?;
                }
                let trusted = self.anchors.trusted_keys(zone, key_data(&lookup));
                self.check_keys(&mut lookup, &trusted, budget).await
            };
            if let Some(with_ttl) = refetcher.accept_or_retry(checked.await)? {
                self.anchors.observe(&lookup);
                return Ok(with_ttl);
            }
        }
    }

    /// Finds out what is at `name`, below the secure zone of `parent`: validates its DS records or
    /// their denial, then the DNSKEY RRset that they refer to.
    ///
    /// `referral` is a copy of the DS answer from a referral, which saves a query if it validates.
    async fn child_entry(
        &self,
        name: &Name,
        parent: &ZoneKeys,
        mut referral: Option<LookupResult>,
        source: &dyn KeySource,
        budget: &Budget,
    ) -> WithTtl<KeyEntry> {
        let mut refetcher = Refetcher::new(name, Rtype::DS, source, budget);
        let (outcome, ds_ttl) = loop {
            let lookup = match referral.take() {
                Some(lookup) => lookup,
                None => refetcher.fetch().await?,
            };
            let checked = self.check_ds(lookup, parent, budget).await;
            if let Some(with_ttl) = refetcher.accept_or_retry(checked)? {
                break with_ttl;
            }
        };
        let ds = match outcome {
            DsOutcome::Signed(ds) => ds,
            DsOutcome::NoDs(entry) => return Ok((entry, ds_ttl)),
        };
        // A zone whose DS records are all unsupported is treated as unsigned (RFC 6840 §5.2).
        let ds = match usable_ds(&ds, self.algorithms) {
            Ok(ds) => ds,
            Err(reason) => return Ok((KeyEntry::Zone(ZoneStatus::Insecure(Some(reason))), ds_ttl)),
        };
        let mut refetcher = Refetcher::new(name, Rtype::DNSKEY, source, budget);
        loop {
            let mut lookup = refetcher.fetch().await?;
            let checked = match keys_for_ds(&ZoneKeys::new(name, key_data(&lookup)), &ds) {
                Ok(trusted) => self.check_keys(&mut lookup, &trusted, budget).await,
                Err(reason) => Err(reason.into()),
            };
            if let Some((entry, ttl)) = refetcher.accept_or_retry(checked)? {
                return Ok((entry, ttl.min(ds_ttl)));
            }
        }
    }

    /// Validates the answer to a DS query with the parent zone's keys.
    async fn check_ds(
        &self,
        mut lookup: LookupResult,
        parent: &ZoneKeys,
        budget: &Budget,
    ) -> WithTtl<DsOutcome> {
        let verifier = self.verifier(budget);
        let entry = match &mut lookup.content {
            Content::Records(ds) => {
                let valid_for = verifier.verify_exact(ds, parent).await?;
                let signed = DsOutcome::Signed(ds.data.clone());
                return Ok((signed, lookup.ttl(self.ttl).min(valid_for)));
            }
            // A zone cannot start at an alias. The alias must validate, or forging one would hide a
            // zone cut.
            Content::Cname(_) | Content::Dname(_) => {
                verify::check(&mut lookup, parent, verifier).await?;
                KeyEntry::NoCut
            }
            Content::NoData | Content::NxDomain => {
                let bogus_reason = verify::verify_proofs(&mut lookup, parent, verifier).await?;
                let cut = |denial: &mut DenialRecords<'_>| denial.cut(&lookup.name);
                match verify::prove(&parent.zone, &lookup.proofs, budget, cut).await? {
                    Cut::Unsigned(proof) => KeyEntry::Zone(ZoneStatus::Insecure(
                        (proof == Proof::TooManyIterations).then_some(Unsupported::Nsec3Iterations),
                    )),
                    Cut::None => KeyEntry::NoCut,
                    Cut::Absent => KeyEntry::NxDomain,
                    Cut::Unproved => return Err(bogus_reason.into()),
                }
            }
        };
        Ok((DsOutcome::NoDs(entry), lookup.ttl(self.ttl)))
    }

    /// Validates a zone's DNSKEY RRset. One of the `trusted` keys must have signed it: merely being
    /// in the set is not enough (RFC 4035 §5.2).
    async fn check_keys(
        &self,
        lookup: &mut LookupResult,
        trusted: &ZoneKeys,
        budget: &Budget,
    ) -> WithTtl<KeyEntry> {
        let Content::Records(set) = &mut lookup.content else {
            return Err(Bogus::NoKeyForDs.into());
        };
        if trusted.is_empty() {
            return Err(Bogus::NoKeyForDs.into());
        }
        lookup.signature_ttl = self.verifier(budget).verify_exact(set, trusted).await?;
        let keys = Arc::new(ZoneKeys::new(&set.name, &set.data));
        // Unverified NSEC records that came with the keys must not affect the TTL.
        lookup.proofs.clear();
        Ok((KeyEntry::Zone(ZoneStatus::Secure(keys)), lookup.ttl(self.ttl)))
    }
}

fn key_data(lookup: &LookupResult) -> &[Rdata] {
    if let Content::Records(set) = &lookup.content { &set.data } else { &[] }
}

/// Returns the next name between `current` and `target` whose DS records are needed.
///
/// If the zone of `keys` has signed the DS answer in a cached referral, the walk can skip straight
/// to that zone cut, and the answer is returned too. Otherwise the next name is one label longer.
fn next_name(
    current: &Name,
    target: &Name,
    keys: &ZoneKeys,
    source: &dyn KeySource,
) -> (Name, Option<LookupResult>) {
    let mut below =
        (current.label_count() + 1..=target.label_count()).map(|labels| target.suffix(labels));
    let referral = below.find_map(|name| source.referral(&name));
    match referral
        .filter(|lookup| verify::signers(lookup, &lookup.name, &keys.zone).contains(&keys.zone))
    {
        Some(lookup) => (lookup.name.clone(), Some(lookup)),
        None => (target.suffix(current.label_count() + 1), None),
    }
}

/// Fetches one RRset from one server after another, for as long as it is bogus and the budget
/// allows.
struct Refetcher<'a> {
    name: &'a Name,
    rtype: Rtype,
    source: &'a dyn KeySource,
    budget: &'a Budget,
    asked: Vec<std::net::SocketAddr>,
    last_reason: Option<Bogus>,
}

impl<'a> Refetcher<'a> {
    fn new(name: &'a Name, rtype: Rtype, source: &'a dyn KeySource, budget: &'a Budget) -> Self {
        Self { name, rtype, source, budget, asked: Vec::new(), last_reason: None }
    }

    /// Fetches a copy from a server that has not been asked yet. If that fails after a bogus copy,
    /// the error is the reason why that copy was bogus.
    async fn fetch(&mut self) -> Result<LookupResult, Failure> {
        let fetched = self.source.fetch(self.name, self.rtype, &self.asked).await;
        let lookup = fetched.map_err(|failure| match self.last_reason {
            Some(reason) if !failure.aborts_question() => reason.into(),
            _ => failure,
        })?;
        self.asked.extend(lookup.server);
        Ok(lookup)
    }

    /// Passes on the result of checking a copy, or returns `Ok(None)` if another should be fetched.
    fn accept_or_retry<T>(&mut self, checked: Result<T, Failure>) -> Result<Option<T>, Failure> {
        match checked {
            Err(Failure::Bogus(reason)) if self.budget.try_charge_restart() => {
                self.last_reason = Some(reason);
                Ok(None)
            }
            checked => checked.map(Some),
        }
    }
}

impl fmt::Display for ZoneStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Secure(ref keys) => write!(f, "is secure, with the keys {:?}", keys.tags()),
            Self::Insecure(None) => f.write_str("is insecure: its parent proves that it has no DS"),
            Self::Insecure(reason) => write!(f, "is {}", Security::Insecure(reason)),
            Self::Bogus(reason) => write!(f, "BREAKS THE CHAIN: {reason}"),
        }
    }
}
