//! Trust anchors, negative trust anchors (RFC 7646), and the schedule for refreshing an anchor's
//! keys (RFC 5011 §2.3).

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::HEXLOWER;
use odoh_wire::dnssec::{Dnskey, Ds};
use odoh_wire::{Name, Rdata, Record, Rrset, Rtype};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use super::crypto::{self, Algorithms};
use super::ds::usable_ds;
use super::rollover::{AnchorState, KeyState, Rollover};
use super::signature::{Verifier, ZoneKeys};
use crate::lookup::LookupResult;
use crate::{Clock, Failure, Settings};

/// The fewest seconds between refreshes, and the delay after a failed one (RFC 5011 §2.3).
const MIN_REFRESH: u64 = 3_600;

/// The most seconds between refreshes (RFC 5011 §2.3).
const MAX_REFRESH: u64 = 15 * 86_400;

/// How often to check whether a refresh is due. One long timer would not do, because the wall clock
/// may jump and the machine may sleep.
const REFRESH_CHECK: Duration = Duration::from_secs(600);

pub(crate) struct TrustAnchors {
    anchors: BTreeMap<Name, Anchor>,
    /// The negative trust anchors.
    insecure: RwLock<HashSet<Name>>,
    /// Signals that the rollover state needs saving.
    changed: Notify,
    clock: Arc<dyn Clock>,
}

/// One zone's configured DS and DNSKEY records, and the state of its key rollovers.
struct Anchor {
    ds: Vec<Rdata>,
    keys: Vec<Rdata>,
    rollover: Mutex<Rollover>,
    /// The Unix time of the next refresh, or `None` until the anchor's keys have first validated.
    refresh_at: Mutex<Option<u64>>,
}

impl Anchor {
    fn new(zone: &Name, records: &[Record], saved: &AnchorState) -> Self {
        let configured_data = |rtype| -> BTreeSet<_> {
            let own = records.iter().filter(|record| record.name == *zone && record.rtype == rtype);
            own.map(|record| record.data.clone()).collect()
        };
        let ds = Vec::from_iter(configured_data(Rtype::DS));
        let keys = Vec::from_iter(configured_data(Rtype::DNSKEY));
        // The digest shows whether the operator has changed the anchor since the state was saved.
        let all: Vec<u8> = ds.iter().chain(&keys).flat_map(|data| data.iter().copied()).collect();
        let configured = HEXLOWER.encode(digest(&SHA256, &all).as_ref());
        let rollover = Mutex::new(Rollover::resume(zone.clone(), configured, saved));
        Self { ds, keys, rollover, refresh_at: Mutex::default() }
    }

    /// Returns whether the configuration names `key`, directly or by a DS record.
    fn is_configured(&self, zone: &Name, key: &Dnskey<'_>) -> bool {
        let refers_to_key = |ds: Ds<'_>| {
            (ds.key_tag, ds.algorithm) == (key.tag(), key.algorithm)
                && crypto::digest_matches(&ds, zone, key.rdata)
        };
        self.keys.iter().any(|data| **data == *key.rdata)
            || self.ds.iter().filter_map(|data| Ds::parse(data)).any(refers_to_key)
    }

    /// Returns whether the anchor could match a key of one of `algorithms`.
    fn is_usable(&self, algorithms: Algorithms) -> bool {
        let is_complete =
            |ds: &Ds<'_>| crypto::digest_length(ds.digest_type) == Some(ds.digest.len());
        let mut keys = self.keys.iter().filter_map(|data| Dnskey::parse(data));
        keys.any(|key| algorithms.supports(key.algorithm))
            || usable_ds(&self.ds, algorithms).is_ok_and(|ds| ds.iter().any(is_complete))
    }

    /// Returns whether `key` is trusted. The rollover state overrides the configuration, so a
    /// revoked key stays untrusted even while it is configured.
    fn trusts(&self, zone: &Name, key: &[u8]) -> bool {
        match self.rollover.lock().state_of(key) {
            Some(state) => state == KeyState::Valid,
            None => Dnskey::parse(key).is_some_and(|key| self.is_configured(zone, &key)),
        }
    }
}

impl TrustAnchors {
    pub(super) fn new(settings: &Settings, clock: Arc<dyn Clock>) -> Self {
        let anchor = |Record { name, .. }: &Record| {
            (name.clone(), Anchor::new(name, &settings.trust_anchors, &settings.anchor_state))
        };
        Self {
            anchors: settings.trust_anchors.iter().map(anchor).collect(),
            insecure: RwLock::new(settings.insecure_zones.iter().cloned().collect()),
            changed: Notify::new(),
            clock,
        }
    }

    /// Returns the closest trust anchor at or above `name`. Returns `None` if there is none, or if
    /// a negative trust anchor is at least as close (RFC 7646).
    pub(crate) fn above(&self, name: &Name) -> Option<Name> {
        // Anchors are few, and in canonical order a zone comes after those above it.
        let anchor = self.anchors.keys().rfind(|zone| name.is_within(zone))?;
        let mut between = name.ancestors().take_while(|zone| zone.is_within(anchor));
        let insecure = self.insecure.read();
        let is_disabled = !insecure.is_empty() && between.any(|zone| insecure.contains(&zone));
        (!is_disabled).then(|| anchor.clone())
    }

    /// Replaces the negative trust anchors, and returns the zones that were added or removed.
    pub(crate) fn set_insecure(&self, zones: HashSet<Name>) -> Vec<Name> {
        let mut insecure = self.insecure.write();
        let changed = insecure.symmetric_difference(&zones).cloned().collect();
        *insecure = zones;
        changed
    }

    /// Returns whether the anchor is unusable only because the operator turned its algorithm off.
    pub(super) fn uses_disabled_algorithm(&self, zone: &Name, algorithms: Algorithms) -> bool {
        let anchor = self.anchors.get(zone);
        anchor.is_some_and(|anchor| {
            anchor.is_usable(Algorithms::ALL) && !anchor.is_usable(algorithms)
        })
    }

    /// Returns whether a root key with this tag is trusted: configured or accepted after its
    /// hold-down, and not revoked.
    pub(super) fn trusts_root_key(&self, tag: u16) -> bool {
        let root = Name::root();
        let Some(anchor) = self.anchors.get(&root) else { return false };
        let has_tag = |data: &[u8]| Dnskey::parse(data).is_some_and(|key| key.tag() == tag);
        let tracked = anchor.rollover.lock().tracked_keys();
        let keys = tracked.iter().map(|data| &data[..]).chain(anchor.keys.iter().map(|key| &**key));
        let mut keys = keys.filter(|data| has_tag(data)).peekable();
        // A DS record speaks for its key only while the key itself is not tracked.
        match keys.peek() {
            Some(_) => keys.any(|data| anchor.trusts(&root, data)),
            None => anchor.ds.iter().filter_map(|data| Ds::parse(data)).any(|ds| ds.key_tag == tag),
        }
    }

    /// Returns those of `keys` that the anchor for `zone` trusts.
    pub(super) fn trusted_keys(&self, zone: &Name, keys: &[Rdata]) -> ZoneKeys {
        let anchor = self.anchors.get(zone);
        ZoneKeys::new(zone, keys.iter().filter(|key| anchor.is_some_and(|a| a.trusts(zone, key))))
    }

    /// Revokes each trusted key that has the REVOKE flag in `set` and has itself signed the set
    /// (RFC 5011 §2.1).
    ///
    /// If the last trusted key is revoked, the zone is bogus until the operator configures a new
    /// anchor. Treating it as insecure would be a silent downgrade.
    pub(super) async fn apply_revocations(
        &self,
        set: &Rrset,
        verifier: Verifier<'_>,
    ) -> Result<(), Failure> {
        let Some(anchor) = self.anchors.get(&set.name) else { return Ok(()) };
        for data in &set.data {
            let Some(key) = Dnskey::parse(data).filter(|key| key.has(Dnskey::REVOKED)) else {
                continue;
            };
            // Setting the flag changes the key's tag and digest, so look it up without the flag.
            let unrevoked = [&(key.flags & !Dnskey::REVOKED).to_be_bytes(), &data[2..]].concat();
            if !anchor.trusts(&set.name, &unrevoked) {
                continue;
            }
            let itself = ZoneKeys::including_revoked(&set.name, [data]);
            match verifier.verify_exact(&mut set.clone(), &itself).await {
                Ok(_) => {
                    tracing::warn!("a trust anchor's key has been revoked (now tag {})", key.tag());
                    anchor.rollover.lock().revoke(&unrevoked);
                    self.changed.notify_one();
                }
                Err(failure) if failure.aborts_question() => return Err(failure),
                Err(_) => {}
            }
        }
        Ok(())
    }

    /// Updates the rollover state from an anchor's DNSKEY RRset that has just validated, and
    /// schedules the next refresh.
    pub(super) fn observe(&self, lookup: &LookupResult) {
        let Some(anchor) = self.anchors.get(&lookup.name) else { return };
        let Some(set) = lookup.rrset() else { return };
        let announced = set.data.iter().filter_map(|data| Dnskey::parse(data)).filter(|key| {
            key.has(Dnskey::ENTRY_POINT)
                && !key.has(Dnskey::REVOKED)
                && !anchor.is_configured(&set.name, key)
        });
        let now = self.clock.unix_time();
        let mut rollover = anchor.rollover.lock();
        let before = rollover.clone();
        rollover.observe(announced.map(|key| key.rdata), set.ttl, now);
        if *rollover != before {
            self.changed.notify_one();
        }
        // Half the TTL or half the signature's remaining life, whichever is less (RFC 5011 §2.3).
        let interval =
            u64::from(set.ttl.min(lookup.signature_ttl) / 2).clamp(MIN_REFRESH, MAX_REFRESH);
        *anchor.refresh_at.lock() = Some(now + interval);
    }

    /// Schedules a refresh of the anchor at `zone`, if there is one. Its keys have been restored
    /// without a query, and rollovers must still be followed.
    pub(super) fn schedule_refresh(&self, zone: &Name) {
        if let Some(anchor) = self.anchors.get(zone) {
            anchor.refresh_at.lock().get_or_insert(self.clock.unix_time() + MIN_REFRESH);
        }
    }

    pub(crate) fn state(&self) -> AnchorState {
        AnchorState {
            zones: self.anchors.values().map(|anchor| anchor.rollover.lock().clone()).collect(),
        }
    }

    /// Waits until an anchor is due for a refresh, and returns its zone. Meanwhile, it passes each
    /// changed state to `save`.
    pub(crate) async fn next_due(&self, save: &mut impl FnMut(AnchorState)) -> Name {
        loop {
            let now = self.clock.unix_time();
            for (zone, anchor) in &self.anchors {
                if let Some(due) = anchor.refresh_at.lock().as_mut().filter(|due| **due <= now) {
                    // Schedule a retry now. If the refresh succeeds, `observe` replaces it.
                    *due = now + MIN_REFRESH;
                    return zone.clone();
                }
            }
            if tokio::time::timeout(REFRESH_CHECK, self.changed.notified()).await.is_ok() {
                save(self.state());
            }
        }
    }
}

impl Settings {
    /// Returns the zones whose trust anchors can match no key of a supported algorithm.
    ///
    /// Such zones are bogus, not insecure: an operator who configures an anchor wants the zone
    /// validated.
    pub fn unusable_anchors(&self) -> Vec<Name> {
        let zones: BTreeSet<_> =
            self.trust_anchors.iter().map(|record| record.name.clone()).collect();
        let anchor = |zone: &Name| Anchor::new(zone, &self.trust_anchors, &self.anchor_state);
        zones.into_iter().filter(|zone| !anchor(zone).is_usable(Algorithms::ALL)).collect()
    }
}
