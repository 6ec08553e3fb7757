//! A target's public key, with its lifetime and how far it can be relied on.

use std::time::{Duration, SystemTime};

use odoh::Config;
use parking_lot::Mutex;

/// The least lifetime of a key, whatever its `max-age`. A shorter one would have us fetch the key
/// in step with our queries.
const MIN_LIFETIME: Duration = Duration::from_secs(60);
/// The greatest lifetime of a key, so that a withdrawn key is not used for long.
const MAX_LIFETIME: Duration = Duration::from_secs(86_400);
/// The lifetime of a key that comes without a `max-age`.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(3_600);
/// The pause between tries to renew a key that is still in use.
const RENEWAL_RETRY: Duration = Duration::from_secs(20);

/// How far a key can be relied on not to identify this client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Assurance {
    /// The key is the target's own, and the relay serves it to everyone.
    Confirmed,
    /// The key was fetched from the target itself, which saw our address.
    Direct,
    /// The key is the target's own, but the relay's copy does not have it.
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
    /// When the key was fetched, by the wall clock, which runs on while a laptop sleeps.
    pub(super) fetched: SystemTime,
    pub(super) lifetime: Duration,
    /// The age at which to renew. It is random, so that a fetch says nothing about nearby queries.
    renew_after: Mutex<Duration>,
}

impl Key {
    pub(super) fn new(config: Config, assurance: Assurance, max_age: Option<Duration>) -> Self {
        let lifetime = max_age.unwrap_or(DEFAULT_LIFETIME).clamp(MIN_LIFETIME, MAX_LIFETIME);
        let renew_after = lifetime.mul_f32(rand::random_range(0.6..0.9)).into();
        Self { config, assurance, fetched: SystemTime::now(), lifetime, renew_after }
    }

    pub(super) fn age(&self) -> Duration {
        self.fetched.elapsed().unwrap_or(self.lifetime)
    }

    /// Returns whether a renewal is due. If it is, the next one is put off by `RENEWAL_RETRY`.
    pub(crate) fn claim_renewal(&self) -> bool {
        let mut renew_after = self.renew_after.lock();
        let age = self.age();
        let is_due = age >= *renew_after;
        if is_due {
            *renew_after = age + RENEWAL_RETRY;
        }
        is_due
    }
}
