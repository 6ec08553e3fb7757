//! How long a key is used, and how often a rejected one is replaced.

use std::num::NonZeroU32;
use std::ops::Range;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;

use crate::oblivious::machine::types::Key;

/// The shortest life of a key, whatever its `max-age`. A shorter one would have the client fetch
/// it in step with its queries.
const MIN_LIFE: Duration = Duration::from_secs(60);
/// The longest life of a key. RFC 9230 §5 has keys rotate daily.
pub(super) const MAX_LIFE: Duration = Duration::from_secs(86_400);
/// The life of a key whose list has no `max-age`.
const DEFAULT_LIFE: Duration = Duration::from_secs(3_600);
/// The part of its life after which a key is renewed. The moment is random, so that a fetch says
/// nothing about the queries around it.
pub(super) const RENEW_AFTER: Range<f32> = 0.6..0.9;
/// The time that a renewal can take on the slowest links, which a short life must leave for it.
const RENEWAL_TIME: Duration = Duration::from_secs(15);

/// Returns how long a key list with this `max-age` is believed.
pub(super) fn life(max_age: Option<Duration>) -> Duration {
    max_age.unwrap_or(DEFAULT_LIFE).clamp(MIN_LIFE, MAX_LIFE)
}

/// Returns what a deadline becomes when time has passed that `Instant` did not count.
pub(super) fn after_sleep(deadline: Instant, slept: Duration, now: Instant) -> Instant {
    now + deadline.saturating_duration_since(now).saturating_sub(slept)
}

/// A key that expires.
pub(super) struct Lease {
    pub(super) key: Key,
    pub(super) obtained: Instant,
    pub(super) renew_at: Instant,
    pub(super) expires: Instant,
}

impl Lease {
    pub(super) fn new(key: Key, life: Duration, now: Instant, rng: &mut StdRng) -> Self {
        let life = life.min(MAX_LIFE);
        let latest = life.saturating_sub(RENEWAL_TIME).max(life.mul_f32(RENEW_AFTER.start));
        let renew_at = now + life.mul_f32(rng.random_range(RENEW_AFTER)).min(latest);
        Self { key, obtained: now, renew_at, expires: now + life }
    }

    pub(super) fn key(&self, now: Instant) -> Option<&Key> {
        (now < self.expires).then_some(&self.key)
    }

    pub(super) fn sleep(&mut self, slept: Duration, now: Instant) {
        self.renew_at = after_sleep(self.renew_at, slept, now);
        self.expires = after_sleep(self.expires, slept, now);
    }
}

/// The rate at which rejected keys may be fetched again: so many at once, then one per interval.
#[derive(Clone, Copy)]
pub(crate) struct RefetchRate {
    pub(crate) burst: NonZeroU32,
    pub(crate) every: Duration,
}

/// A token bucket that is handed the time.
pub(super) struct Allowance {
    rate: RefetchRate,
    /// How long after `updated` the bucket is full again.
    debt: Duration,
    updated: Instant,
}

impl Allowance {
    pub(super) fn new(rate: RefetchRate, now: Instant) -> Self {
        Self { rate, debt: Duration::ZERO, updated: now }
    }

    fn debt(&self, now: Instant) -> Duration {
        self.debt.saturating_sub(now - self.updated)
    }

    pub(super) fn has_room(&self, now: Instant) -> bool {
        self.debt(now) <= self.rate.every.saturating_mul(self.rate.burst.get() - 1)
    }

    /// Takes a token if there is one.
    pub(super) fn take(&mut self, now: Instant) -> bool {
        let has_room = self.has_room(now);
        if has_room {
            self.debt = self.debt(now).saturating_add(self.rate.every);
            self.updated = now;
        }
        has_room
    }
}
