//! Confirming a target's key through one relay.
//!
//! A target alone could give each client its own key, and a relay alone could substitute its own.
//! So a key must be the first in the copy that the relay serves to everyone, and must also be in
//! the list that the client reads at the target through the relay's tunnel.

use std::ops::Range;
use std::time::{Duration, Instant};

use http::StatusCode;
use rand::RngExt;
use rand::rngs::StdRng;

use super::lease::{self, Lease, RENEW_AFTER};
use crate::oblivious::error::{AttemptError, KeyError};
use crate::oblivious::machine::health::{Health, Pace};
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
    /// The copy is being read. The target's own list may be on its way too, or have come already.
    Copy {
        own_list: Prefetch,
    },
    /// The copy has come. `is_prefetch` says that the tunnel was asked for before that.
    OwnList {
        copy: KeyList,
        is_prefetch: bool,
    },
    RenewedCopy,
}

/// A fetch of the target's own list that started together with that of the copy.
enum Prefetch {
    None,
    InFlight,
    Done(Result<KeyList, AttemptError>),
}

/// The target's own list. While it is fresh, a new copy is confirmed without a tunnel.
struct OwnList {
    list: KeyList,
    fresh_until: Instant,
    expires: Instant,
}

/// What a confirmation does after a step.
pub(super) enum Progress {
    /// Nothing happens until another list arrives.
    Wait,
    Fetch(Way),
    Confirmed,
    Failed {
        error: AttemptError,
        was_up: bool,
    },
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
    /// When the latest confirmation began.
    pub(super) started_at: Instant,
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
            started_at: now,
            checked_at: now,
            recheck_at: now,
            claim_pause: FIRST_CLAIM_PAUSE,
        }
    }

    pub(super) fn is_fetching(&self) -> bool {
        !matches!(self.step, Step::Idle)
    }

    /// Returns whether a key that was confirmed here is due to be renewed, for the first time.
    pub(super) fn is_due(&self, now: Instant) -> bool {
        self.has_worked
            && self.health.is_up()
            && self.lease.as_ref().is_none_or(|lease| lease.renew_at <= now)
    }

    /// Starts a confirmation if one is due, and returns the lists to read for it.
    pub(super) fn poll(&mut self, pace: Pace, timer: &mut Timer) -> Vec<Way> {
        if self.is_fetching() {
            return Vec::new();
        }
        let is_plain_relay = self.tunnel == Tunnel::Absent && !self.has_worked;
        let due = match self.health.retry_at(pace) {
            Some(_) if is_plain_relay && pace != Pace::Urgent => self.recheck_at,
            Some(retry_at) => retry_at,
            None => self.lease.as_ref().map_or(timer.now, |lease| lease.renew_at),
        };
        if !timer.is_due(due) {
            return Vec::new();
        }
        self.started_at = timer.now;
        self.own_list.take_if(|own| own.fresh_until <= timer.now);
        // Reading both at once saves a round trip. Relays ration tunnels, so a retry does not.
        if self.own_list.is_none() && self.health.is_up() && self.tunnel != Tunnel::Absent {
            self.step = Step::Copy { own_list: Prefetch::InFlight };
            return vec![Way::Copy(self.relay), Way::Tunnel(self.relay)];
        }
        self.step = Step::Copy { own_list: Prefetch::None };
        vec![Way::Copy(self.relay)]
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

    /// Takes in the relay's copy.
    pub(super) fn on_copy(
        &mut self,
        copy: Result<KeyList, AttemptError>,
        now: Instant,
        rng: &mut StdRng,
    ) -> Progress {
        let step = std::mem::replace(&mut self.step, Step::Idle);
        let copy = match copy {
            Ok(copy) => copy,
            Err(error) => return self.fail(error, now),
        };
        if self.confirm(&copy, now, rng) {
            return Progress::Confirmed;
        }
        let Step::Copy { own_list } = step else {
            self.drop_unless_first(&copy);
            return self.fail(KeyError::Disputed.into(), now);
        };
        self.step = Step::OwnList { copy, is_prefetch: !matches!(own_list, Prefetch::None) };
        match own_list {
            Prefetch::None => Progress::Fetch(Way::Tunnel(self.relay)),
            Prefetch::InFlight => Progress::Wait,
            Prefetch::Done(list) => self.on_own_list(list, now, rng),
        }
    }

    /// Takes in the target's own list, as read through the tunnel.
    pub(super) fn on_own_list(
        &mut self,
        list: Result<KeyList, AttemptError>,
        now: Instant,
        rng: &mut StdRng,
    ) -> Progress {
        if list.is_ok() {
            self.tunnel = Tunnel::Present;
            self.has_worked = true;
        }
        let is_refusal =
            matches!(list, Err(AttemptError::Key(KeyError::TunnelRefused(StatusCode::FORBIDDEN))));
        let copy = match &mut self.step {
            // An older relay refuses the tunnel until it has a copy, as it now has.
            Step::OwnList { is_prefetch: is_prefetch @ true, .. } if is_refusal => {
                *is_prefetch = false;
                return Progress::Fetch(Way::Tunnel(self.relay));
            }
            Step::OwnList { copy, .. } => copy.clone(),
            Step::Copy { own_list } => {
                *own_list = Prefetch::Done(list);
                return Progress::Wait;
            }
            // The confirmation that asked for the list has failed meanwhile.
            Step::Idle | Step::RenewedCopy => return Progress::Wait,
        };
        self.step = Step::Idle;
        let list = match list {
            Ok(list) => list,
            Err(error) => return self.fail(error, now),
        };
        let life = lease::life(list.max_age);
        let fresh_until = now + life.mul_f32(RENEW_AFTER.start);
        self.own_list = Some(OwnList { list, fresh_until, expires: now + life });
        if self.confirm(&copy, now, rng) {
            return Progress::Confirmed;
        }
        // The copy may merely be old. A probe gives nothing away, even if the key that it is sealed
        // to is the relay's own.
        self.drop_unless_first(&copy);
        self.step = Step::RenewedCopy;
        Progress::Fetch(Way::RenewedCopy(self.relay, copy.first))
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
