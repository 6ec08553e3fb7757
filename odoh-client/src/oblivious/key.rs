//! A target's public key, with its lifetime and how far it can be relied on.

use std::time::{Duration, SystemTime};

use odoh::Config;
use parking_lot::Mutex;

/// Bounds on a key's life, whatever its `max-age`. A very short one would have us fetch it in step
/// with our queries.
const LIFETIME: (Duration, Duration) = (Duration::from_secs(60), Duration::from_secs(86_400));
const DEFAULT_LIFETIME: Duration = Duration::from_secs(3_600);
/// The pause between tries to renew a key that is still in use.
const RENEWAL_RETRY: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Assurance {
    /// It is the target's own, and the relay serves it to everyone.
    Confirmed,
    /// Fetched from the target itself, which saw our address.
    Direct,
    /// It is the target's own, but the relay's copy does not have it.
    Disputed,
}

impl Assurance {
    pub(crate) fn describe(self) -> &'static str {
        match self {
            Self::Confirmed => "through the relay, confirmed",
            Self::Direct => "directly, not confirmed",
            Self::Disputed => "through the relay, DISPUTED",
        }
    }
}

pub(crate) struct Key {
    pub(crate) config: Config,
    pub(crate) assurance: Assurance,
    /// By the wall clock, which runs on while a laptop sleeps.
    pub(super) fetched: SystemTime,
    pub(super) lifetime: Duration,
    /// At a random point, so that a fetch says nothing about the queries around it.
    renew_after: Mutex<Duration>,
}

impl Key {
    pub(super) fn new(config: Config, assurance: Assurance, max_age: Option<Duration>) -> Self {
        let lifetime = max_age.unwrap_or(DEFAULT_LIFETIME).clamp(LIFETIME.0, LIFETIME.1);
        let renew_after = lifetime.mul_f32(rand::random_range(0.6..0.9)).into();
        Self { config, assurance, fetched: SystemTime::now(), lifetime, renew_after }
    }

    pub(super) fn age(&self) -> Duration {
        self.fetched.elapsed().unwrap_or(self.lifetime)
    }

    /// Whether it is time to fetch the next. If so, it is not time again for a while.
    pub(crate) fn claim_renewal(&self) -> bool {
        let (mut renew_after, age) = (self.renew_after.lock(), self.age());
        let is_due = age >= *renew_after;
        if is_due {
            *renew_after = age + RENEWAL_RETRY;
        }
        is_due
    }
}
