//! The keys that a target accepts at one time.

use crate::{ConfigList, DatedKey, KeyPair, OpenError, Plaintext, ReplySealer, SealedQuery, Stage};

/// The key pairs that a target accepts at one time, ready to open queries.
///
/// A ring does not read the clock, and accepts every key that it was built from. Build a new one
/// whenever the [`Rotation`](crate::Rotation) returns different keys; its documentation has an
/// example.
#[derive(Debug, Default)]
pub struct KeyRing(Vec<(DatedKey, KeyPair)>);

impl KeyRing {
    /// Derives the key pair for each of `keys`, keeping their order.
    pub fn new(keys: &[DatedKey]) -> Self {
        let derive = |key: &DatedKey| (key.clone(), KeyPair::derive(key.suite, key.seed.as_ref()));
        Self(keys.iter().map(derive).collect())
    }

    /// Returns every key in the ring with its key pair, whether or not it is published.
    pub fn keys(&self) -> impl Iterator<Item = (&DatedKey, &KeyPair)> {
        self.0.iter().map(|(dated, pair)| (dated, pair))
    }

    /// Returns the configs to publish in a response that may be cached until `until`, in seconds
    /// since 1970.
    ///
    /// The list has the current keys, and the retiring keys that expire later than `until`.
    pub fn configs(&self, until: u64) -> ConfigList {
        let listed = self.keys().filter(|(key, _)| match key.stage {
            Stage::Next => false,
            Stage::Current => true,
            Stage::Retiring => until < key.expires,
        });
        listed.map(|(_, pair)| pair.config().clone()).collect()
    }

    /// Decrypts a query with the key whose ID it carries, as [`KeyPair::open`] does.
    ///
    /// # Errors
    ///
    /// - [`OpenError::UnknownKey`] if no key in the ring has the query's key ID.
    /// - [`OpenError::Undecryptable`] if decryption fails, or the plaintext is malformed.
    pub fn open(&self, query: &SealedQuery<'_>) -> Result<(Plaintext, ReplySealer), OpenError> {
        let (_, pair) = self
            .keys()
            .find(|(_, pair)| pair.config().key_id() == query.key_id())
            .ok_or(OpenError::UnknownKey)?;
        pair.open(query)
    }
}
