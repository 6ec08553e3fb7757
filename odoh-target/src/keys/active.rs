//! The keys that the target accepts at present.

use std::sync::Arc;

use aws_lc_rs::hmac;
use odoh::{ConfigList, KeyRing, OpenError, Plaintext, ReplySealer, SealedQuery, Stage, Suite};
use parking_lot::RwLock;

/// The private keys of a running target. Their content changes as the keys rotate.
#[derive(Debug, Default)]
pub struct Keys {
    current: RwLock<Arc<KeySet>>,
}

/// The keys at one moment. A rotation replaces the whole set, so that readers see a consistent one.
#[derive(Debug, Default)]
pub(super) struct KeySet {
    pub(super) ring: KeyRing,
    /// The seconds for which a published key list may be cached.
    pub(super) max_age: u64,
    pub(super) cache_secret: Option<Arc<hmac::Key>>,
}

impl Keys {
    pub(super) fn snapshot(&self) -> Arc<KeySet> {
        self.current.read().clone()
    }

    pub(super) fn replace(&self, keys: KeySet) {
        *self.current.write() = keys.into();
    }

    /// Returns the list to publish, and the seconds for which it may be cached. The list leaves out
    /// keys that would expire within that time.
    pub(crate) fn configs(&self, wanted: fn(Suite) -> bool, now: u64) -> (ConfigList, u64) {
        let KeySet { ring, max_age, .. } = &*self.snapshot();
        let all = ring.configs(now + max_age);
        (all.configs().iter().filter(|config| wanted(config.suite())).cloned().collect(), *max_age)
    }

    /// Returns the secret of the shared cache, or `None` if the target has no seed.
    pub(crate) fn cache_secret(&self) -> Option<Arc<hmac::Key>> {
        self.current.read().cache_secret.clone()
    }

    /// Returns the seconds for which the oldest current key has been current.
    pub(crate) fn age(&self, now: u64) -> u64 {
        let snapshot = self.snapshot();
        let current = snapshot.ring.keys().filter(|(key, _)| key.stage == Stage::Current);
        current.map(|(key, _)| now.saturating_sub(key.created)).max().unwrap_or(0)
    }

    /// Decrypts a query with the key that it names. Returns the plaintext and the means to seal the
    /// reply.
    pub fn open(&self, query: &SealedQuery<'_>) -> Result<(Plaintext, ReplySealer), OpenError> {
        self.snapshot().ring.open(query)
    }
}
