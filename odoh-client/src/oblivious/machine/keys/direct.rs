//! Fetching a target's key directly, when there is no other way.
//!
//! The target sees this machine's address at each fetch. The rules here keep it from choosing
//! that moment, and from matching the visit with a name that comes just before or after.

use std::ops::Range;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;

use super::lease::{self, Allowance, RefetchRate};
use super::saved::SavedDirectKey;
use crate::oblivious::error::AttemptError;
use crate::oblivious::machine::health::{Health, Pace};
use crate::oblivious::machine::timer::Timer;
use crate::oblivious::machine::types::{Key, KeyList, KeySource};

const MINUTE: u64 = 60;
const HOUR: u64 = 3_600;

/// The time between routine fetches. It ignores `max-age`, which the target controls.
const ROUTINE_DELAY: Range<Duration> =
    Duration::from_secs(6 * HOUR)..Duration::from_secs(12 * HOUR);
/// The time from a rejected key, or a missed or failed fetch, to the next fetch.
const REFETCH_DELAY: Range<Duration> = Duration::from_secs(MINUTE)..Duration::from_secs(HOUR);
/// The same delay when every target that has a key is down, so that the user has no DNS meanwhile.
const STRANDED_DELAY: Range<Duration> = Duration::from_secs(15)..Duration::from_secs(30);
/// The time for which a fresh key carries no user's name.
const QUARANTINE: Range<Duration> = Duration::from_secs(MINUTE)..Duration::from_secs(10 * MINUTE);
/// A fetch that is later than this was held up, and whatever ended the hold-up must not time it.
const MAX_LATENESS: Duration = Duration::from_secs(10);

/// Whether names have somewhere else to go, which lets a direct fetch wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::oblivious::machine) enum Cover {
    /// Some target has a key.
    Available,
    /// The only targets that have a key are down, although a relay is up.
    Down,
    /// No target has a usable key.
    None,
}

/// A fresh key that may not carry names yet.
struct Quarantined {
    key: Key,
    until: Instant,
}

pub(super) struct DirectKey {
    current: Option<Key>,
    /// When the current key was rejected, unless it has worked since.
    rejected_at: Option<Instant>,
    quarantined: Option<Quarantined>,
    pub(super) health: Health,
    /// When the next routine fetch is due.
    renew_at: Instant,
    /// When the fetch that replaces a rejected or missing key is due.
    refetch_at: Option<Instant>,
    fetched_at: Option<Instant>,
    allowance: Allowance,
    pub(super) is_fetching: bool,
    /// The next key is used at once, as no target had one when its fetch was decided.
    skips_quarantine: bool,
}

impl DirectKey {
    /// Creates the state for a target that this client has never used, and fetches at once.
    pub(super) fn new(is_first_start: bool, rate: RefetchRate, now: Instant) -> Self {
        Self {
            current: None,
            rejected_at: None,
            quarantined: None,
            health: Health::default(),
            renew_at: now,
            refetch_at: None,
            fetched_at: None,
            allowance: Allowance::new(rate, now),
            is_fetching: false,
            skips_quarantine: is_first_start,
        }
    }

    pub(super) fn restore(
        saved: SavedDirectKey,
        rate: RefetchRate,
        now: Instant,
        rng: &mut StdRng,
    ) -> Self {
        let key = |config| Key { config, source: KeySource::Direct };
        let mut restored = Self::new(false, rate, now);
        restored.current = saved.current.map(key);
        restored.quarantined = saved.quarantined.map(|saved| Quarantined {
            key: key(saved.config),
            until: now + saved.time_left.min(QUARANTINE.end),
        });
        restored.renew_at = now + saved.fetch_in.min(ROUTINE_DELAY.end);
        restored.postpone_if_due(now, rng);
        restored
    }

    pub(super) fn saved(&self, now: Instant) -> SavedDirectKey {
        SavedDirectKey {
            current: self.for_names().map(|key| key.config.clone()),
            quarantined: self.quarantined.as_ref().map(|fresh| super::saved::SavedKey {
                config: fresh.key.config.clone(),
                time_left: fresh.until.saturating_duration_since(now),
            }),
            fetch_in: self.fetch_at().saturating_duration_since(now),
        }
    }

    /// Returns the key for users' names. There is none while the target rests.
    pub(super) fn for_names(&self) -> Option<&Key> {
        match self.rejected_at {
            None => self.current.as_ref(),
            Some(_) => None,
        }
    }

    /// Returns the current key even if it was rejected, as a probe may show that it still works.
    pub(super) fn for_probes(&self) -> Option<&Key> {
        self.current.as_ref()
    }

    pub(super) fn quarantined(&self) -> Option<&Key> {
        self.quarantined.as_ref().map(|fresh| &fresh.key)
    }

    /// Returns whether the target has seen this machine's address, in this run or for a saved key.
    pub(super) fn has_shown_address(&self) -> bool {
        self.fetched_at.is_some() || self.current.is_some() || self.quarantined.is_some()
    }

    fn fetch_at(&self) -> Instant {
        self.refetch_at.map_or(self.renew_at, |refetch_at| refetch_at.min(self.renew_at))
    }

    /// Moves a fetch that is due to a random moment. A start or a wake comes with a burst of names.
    fn postpone_if_due(&mut self, now: Instant, rng: &mut StdRng) {
        if self.fetch_at() <= now {
            self.renew_at = now + rng.random_range(REFETCH_DELAY);
            self.refetch_at = None;
        }
    }

    pub(super) fn sleep(&mut self, slept: Duration, now: Instant, rng: &mut StdRng) {
        self.renew_at = lease::after_sleep(self.renew_at, slept, now);
        self.refetch_at = self.refetch_at.map(|at| lease::after_sleep(at, slept, now));
        self.postpone_if_due(now, rng);
    }

    /// Forgets the keys, which may have been made for this machine alone.
    pub(super) fn discard(&mut self) {
        self.current = None;
        self.quarantined = None;
        self.rejected_at = None;
    }

    /// Rests the target because it rejected `key`. Returns whether it was in use until now.
    pub(super) fn on_rejected(&mut self, key: &Key, now: Instant, rng: &mut StdRng) -> bool {
        if self.for_names() != Some(key) {
            return false;
        }
        self.rejected_at = Some(now);
        if self.quarantined.is_none() {
            self.refetch_at = Some(now + rng.random_range(REFETCH_DELAY));
        }
        true
    }

    /// Ends the rest without a fetch if the rejection was false. Returns whether it did.
    pub(super) fn on_accepted(&mut self, key: &Key, sent_at: Instant) -> bool {
        let is_current = self.current.as_ref() == Some(key);
        let was_false = is_current && self.rejected_at.is_some_and(|rejected| rejected <= sent_at);
        if was_false {
            self.rejected_at = None;
            self.refetch_at = None;
        }
        was_false
    }

    /// Puts a fresh key to use when its delay is over, or when names have nowhere else to go.
    pub(super) fn end_quarantine(&mut self, cover: Cover, timer: &mut Timer) -> bool {
        let is_over =
            |fresh: &mut Quarantined| cover != Cover::Available || timer.is_due(fresh.until);
        let Some(fresh) = self.quarantined.take_if(is_over) else { return false };
        self.current = Some(fresh.key);
        self.rejected_at = None;
        true
    }

    /// Returns whether an immediate fetch is allowed, and has not just failed.
    pub(super) fn can_fetch_at_once(&self, now: Instant) -> bool {
        self.health.is_up() && (self.is_fetching || self.allowance.has_room(now))
    }

    /// Returns whether a fetch is due, and if so counts it as in flight.
    pub(super) fn poll(
        &mut self,
        cover: Cover,
        urgency: Urgency,
        timer: &mut Timer,
        rng: &mut StdRng,
    ) -> bool {
        if self.is_fetching {
            return false;
        }
        let now = timer.now;
        let lacks_key = self.for_names().is_none();
        if cover == Cover::Available && self.fetch_at() + MAX_LATENESS < now {
            self.skips_quarantine = false;
            self.postpone_if_due(now, rng);
        }
        if cover == Cover::Down && lacks_key && self.fetch_at() > now + STRANDED_DELAY.end {
            self.refetch_at = Some(now + rng.random_range(STRANDED_DELAY));
        }
        let at_once = cover == Cover::None && lacks_key && self.may_fetch_at_once(urgency, timer);
        self.is_fetching = at_once || timer.is_due(self.fetch_at());
        if self.is_fetching {
            self.skips_quarantine |= cover != Cover::Available;
            self.fetched_at = Some(now);
        }
        self.is_fetching
    }

    fn may_fetch_at_once(&mut self, urgency: Urgency, timer: &mut Timer) -> bool {
        let now = timer.now;
        if let Some(retry_at) =
            self.health.retry_at(Pace::Normal.urgent_if(urgency == Urgency::Wanted))
        {
            if !timer.is_due(retry_at) {
                return false;
            }
            if !self.health.error().is_some_and(AttemptError::may_have_shown_address) {
                return urgency != Urgency::Spared;
            }
        }
        let is_allowed = match urgency {
            Urgency::Wanted => true,
            Urgency::Spared => false,
            // Fetching now keeps the visit away from the next name. But a target that rejects
            // every probe or fails every fetch must not follow an idle machine across networks.
            Urgency::Idle => self.fetched_at.is_none_or(|at| at + REFETCH_DELAY.end <= now),
        };
        let is_first_fetch = self.rejected_at.is_none() && self.health.is_up();
        is_allowed && (is_first_fetch || self.allowance.take(now))
    }

    pub(super) fn on_list(
        &mut self,
        list: Result<KeyList, AttemptError>,
        now: Instant,
        rng: &mut StdRng,
    ) {
        self.is_fetching = false;
        self.refetch_at = None;
        let skips_quarantine = std::mem::take(&mut self.skips_quarantine);
        let key = match list {
            Ok(list) => Key { config: list.first, source: KeySource::Direct },
            Err(error) => {
                self.health.fail(error, now);
                self.renew_at = now + rng.random_range(REFETCH_DELAY);
                return;
            }
        };
        self.health.succeed();
        self.renew_at = now + rng.random_range(ROUTINE_DELAY);
        if skips_quarantine || self.for_names() == Some(&key) {
            self.discard();
            self.current = Some(key);
        } else {
            self.quarantined = Some(Quarantined { key, until: now + rng.random_range(QUARANTINE) });
        }
    }
}

/// What the waiting queries ask of a target's direct fetch when no target has a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Urgency {
    /// No query waits.
    Idle,
    Wanted,
    /// The queries that wait can do without this target.
    Spared,
}
