//! The keys in use.

use std::sync::Arc;

use aws_lc_rs::hmac;
use odoh::{ConfigList, KeyRing, OpenError, Plaintext, ReplySealer, SealedQuery, Stage, Suite};
use parking_lot::RwLock;

/// The keys that queries may be sealed to now.
#[derive(Debug, Default)]
pub struct Keys(pub(super) RwLock<Arc<InUse>>);

#[derive(Debug, Default)]
pub(super) struct InUse {
    pub(super) ring: KeyRing,
    pub(super) max_age: u64,
    pub(super) cache_secret: Option<Arc<hmac::Key>>,
}

impl Keys {
    pub(super) fn in_use(&self) -> Arc<InUse> {
        self.0.read().clone()
    }

    /// The list to publish, and for how many seconds it may be cached.
    pub(crate) fn configs(&self, wanted: fn(Suite) -> bool, now: u64) -> (ConfigList, u64) {
        let InUse { ring, max_age, .. } = &*self.in_use();
        let all = ring.configs(now + max_age);
        (all.configs().iter().filter(|config| wanted(config.suite())).cloned().collect(), *max_age)
    }

    /// `None` without a seed.
    pub(crate) fn cache_secret(&self) -> Option<Arc<hmac::Key>> {
        self.0.read().cache_secret.clone()
    }

    /// Seconds since the oldest current key became so.
    pub(crate) fn age(&self, now: u64) -> u64 {
        let in_use = self.in_use();
        let current = in_use.ring.keys().filter(|(key, _)| key.stage == Stage::Current);
        current.map(|(key, _)| now.saturating_sub(key.created)).max().unwrap_or(0)
    }

    /// Opens a query with whichever key it names.
    pub fn open(&self, query: &SealedQuery<'_>) -> Result<(Plaintext, ReplySealer), OpenError> {
        self.in_use().ring.open(query)
    }
}
