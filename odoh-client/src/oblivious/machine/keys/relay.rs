//! Confirming a target's key through one relay.
//!
//! A target alone could give each client its own key, and a relay alone could substitute its own.
//! So a key must be the first in the copy that the relay serves to everyone, and must also be in
//! the list that the client reads at the target through the relay's tunnel.

use std::ops::Range;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;

use super::lease::{self, Lease, RENEW_AFTER};
use crate::oblivious::error::{AttemptError, KeyError};
use crate::oblivious::machine::health::Health;
use crate::oblivious::machine::timer::Timer;
use crate::oblivious::machine::types::{Hints, Key, KeyList, KeySource, RelayId, Way};

/// How long a key is used with a relay that does not say whether it is still the first.
const REREAD_COPY_AFTER: Range<Duration> = Duration::from_secs(120)..Duration::from_secs(300);
/// How often a relay without a tunnel is asked again. Its operator may have changed software.
const RECHECK_ABSENT_AFTER: Duration = Duration::from_secs(3_600);
/// How soon such a relay is asked again if its responses claim a tunnel. The claim may be false
/// for good, so the pause doubles each time.
const FIRST_CLAIM_PAUSE: Duration = Duration::from_secs(10);

/// What is known about a relay's tunnel to one target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tunnel {
    Unknown,
    /// The relay has no key copy, or neither form of the tunnel reaches it.
    Absent,
    /// The relay answers as one that has a tunnel, whether or not the fetch beyond it works.
    Present,
}

/// The step that a confirmation has reached.
enum Step {
    Idle,
    Copy,
    OwnList { copy: KeyList },
    RenewedCopy,
}

/// The target's own list. While it is fresh, a new copy is confirmed without a tunnel.
struct OwnList {
    list: KeyList,
    fresh_until: Instant,
    expires: Instant,
}

/// What a confirmation does after a step.
pub(super) enum Progress {
    Fetch(Way),
    Confirmed,
    Failed { error: AttemptError, was_up: bool },
}

pub(super) struct RelayKey {
    relay: RelayId,
    pub(super) tunnel: Tunnel,
    /// A fetch through this tunnel has worked, in this run or an earlier one.
    pub(super) has_worked: bool,
    pub(super) lease: Option<Lease>,
    pub(super) health: Health,
    own_list: Option<OwnList>,
    step: Step,
    checked_at: Instant,
    /// When to look for a tunnel that was absent.
    recheck_at: Instant,
    claim_pause: Duration,
}

impl RelayKey {
    pub(super) fn new(relay: RelayId, now: Instant) -> Self {
        Self {
            relay,
            tunnel: Tunnel::Unknown,
            has_worked: false,
            lease: None,
            health: Health::default(),
            own_list: None,
            step: Step::Idle,
            checked_at: now,
            recheck_at: now,
            claim_pause: FIRST_CLAIM_PAUSE,
        }
    }

    pub(super) fn is_fetching(&self) -> bool {
        !matches!(self.step, Step::Idle)
    }

    /// Starts a confirmation if one is due. A query waits for it if it `is_urgent`.
    pub(super) fn poll(&mut self, is_urgent: bool, timer: &mut Timer) -> Option<Way> {
        if self.is_fetching() {
            return None;
        }
        let is_plain_relay = self.tunnel == Tunnel::Absent && !self.has_worked;
        let due = match self.health.retry_at(is_urgent) {
            Some(_) if is_plain_relay && !is_urgent => self.recheck_at,
            Some(retry_at) => retry_at,
            None => self.lease.as_ref().map_or(timer.now, |lease| lease.renew_at),
        };
        if !timer.is_due(due) {
            return None;
        }
        self.step = Step::Copy;
        Some(Way::Copy(self.relay))
    }

    /// Starts the next confirmation at once, and reads the target's own list anew for it.
    pub(super) fn renew_now(&mut self, now: Instant) {
        self.own_list = None;
        if let Some(lease) = &mut self.lease {
            lease.renew_at = now;
        }
    }

    /// Takes in what the relay said about a query under `key`. Returns whether anything changed.
    pub(super) fn on_hints(&mut self, key: &Key, hints: Hints, rng: &mut StdRng) -> bool {
        match (self.tunnel, &mut self.lease) {
            (Tunnel::Unknown, _) if hints.claims_tunnel => self.tunnel = Tunnel::Present,
            (Tunnel::Absent, _) if hints.claims_tunnel => {
                let soon = self.checked_at + self.claim_pause;
                if soon >= self.recheck_at {
                    return false;
                }
                self.recheck_at = soon;
                self.claim_pause *= 2;
            }
            (_, Some(lease)) if lease.key == *key => match hints.is_first_key {
                Some(false) => self.lease = None,
                None if lease.renew_at > lease.obtained + REREAD_COPY_AFTER.end => {
                    lease.renew_at = lease.obtained + rng.random_range(REREAD_COPY_AFTER);
                }
                _ => return false,
            },
            _ => return false,
        }
        true
    }

    /// Takes in the list that the current step asked for.
    pub(super) fn on_list(
        &mut self,
        list: Result<KeyList, AttemptError>,
        now: Instant,
        rng: &mut StdRng,
    ) -> Progress {
        let step = std::mem::replace(&mut self.step, Step::Idle);
        let list = match list {
            Ok(list) => list,
            Err(error) => return self.fail(error, now),
        };
        match step {
            Step::Idle | Step::Copy => {
                self.own_list.take_if(|own| own.fresh_until <= now);
                if self.confirm(&list, now, rng) {
                    return Progress::Confirmed;
                }
                self.step = Step::OwnList { copy: list };
                Progress::Fetch(Way::Tunnel(self.relay))
            }
            Step::OwnList { copy } => {
                self.tunnel = Tunnel::Present;
                self.has_worked = true;
                let life = lease::life(list.max_age);
                let fresh_until = now + life.mul_f32(RENEW_AFTER.start);
                self.own_list = Some(OwnList { list, fresh_until, expires: now + life });
                if self.confirm(&copy, now, rng) {
                    return Progress::Confirmed;
                }
                // The copy may merely be old. A probe gives nothing away, even if the key that it
                // is sealed to is the relay's own.
                self.drop_unless_first(&copy);
                self.step = Step::RenewedCopy;
                Progress::Fetch(Way::RenewedCopy(self.relay, copy.first))
            }
            Step::RenewedCopy if self.confirm(&list, now, rng) => Progress::Confirmed,
            Step::RenewedCopy => {
                self.drop_unless_first(&list);
                self.fail(KeyError::Disputed.into(), now)
            }
        }
    }

    /// Adopts the copy's first key if the target's own list has it too.
    fn confirm(&mut self, copy: &KeyList, now: Instant, rng: &mut StdRng) -> bool {
        let Some(own) = &self.own_list else { return false };
        if !own.list.contains(&copy.first) {
            return false;
        }
        let life = lease::life(copy.max_age).min(own.expires.saturating_duration_since(now));
        let key = Key { config: copy.first.clone(), source: KeySource::Relay };
        self.lease = Some(Lease::new(key, life, now, rng));
        self.tunnel = Tunnel::Present;
        self.health.succeed();
        true
    }

    /// Drops a key that the relay's other clients no longer get, as it would set this one apart.
    fn drop_unless_first(&mut self, copy: &KeyList) {
        self.lease.take_if(|lease| lease.key.config != copy.first);
    }

    fn fail(&mut self, error: AttemptError, now: Instant) -> Progress {
        match error {
            AttemptError::Key(KeyError::NoTunnel) => self.tunnel = Tunnel::Absent,
            AttemptError::Key(_) => self.tunnel = Tunnel::Present,
            // The relay was not reached or did not finish, which says nothing about its tunnel.
            _ => {}
        }
        self.checked_at = now;
        self.recheck_at = now + RECHECK_ABSENT_AFTER;
        let was_up = self.health.fail(error.clone(), now);
        Progress::Failed { error, was_up }
    }

    pub(super) fn sleep(&mut self, slept: Duration, now: Instant) {
        self.own_list = None;
        if let Some(lease) = &mut self.lease {
            lease.sleep(slept, now);
        }
    }
}
