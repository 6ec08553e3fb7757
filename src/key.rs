//! A target's private key, and opening a query with it.

use std::fmt;

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::reply::ReplySecret;
use crate::suite::PrivateKey;
use crate::{Config, OpenError, Plaintext, ReplySealer, SealedQuery, Suite};

/// A target's private key, with the [`Config`] that publishes its public key.
///
/// The private key cannot be exported, and is wiped from memory when dropped. To keep a key across
/// restarts, store a seed and use [`KeyPair::derive`]. To replace keys on a schedule, see
/// [`Rotation`](crate::Rotation).
pub struct KeyPair {
    config: Config,
    private: Box<dyn PrivateKey>,
}

impl KeyPair {
    /// The seed length, in bytes, that gives every suite its full strength. It is the size of a
    /// P-521 private key.
    pub const SEED_LENGTH: usize = 66;

    /// Generates a random key pair.
    pub fn generate(suite: Suite, rng: &mut impl CryptoRng) -> Self {
        let mut seed = Zeroizing::new([0; Self::SEED_LENGTH]);
        rng.fill_bytes(seed.as_mut());
        Self::derive(suite, seed.as_ref())
    }

    /// Derives a key pair from a seed, with HPKE's `DeriveKeyPair` (RFC 9180 §7.1.3).
    ///
    /// The key is only as strong as the seed, which is not checked. Use at least 32 secret random
    /// bytes, or [`SEED_LENGTH`](Self::SEED_LENGTH) for the full strength of any suite.
    ///
    /// # Examples
    ///
    /// ```
    /// use odoh::{KeyPair, Suite};
    ///
    /// let seed: [u8; KeyPair::SEED_LENGTH] = rand::random();
    /// let before_restart = KeyPair::derive(Suite::X25519, &seed);
    /// let after_restart = KeyPair::derive(Suite::X25519, &seed);
    /// assert_eq!(before_restart.config(), after_restart.config());
    /// ```
    pub fn derive(suite: Suite, seed: &[u8]) -> Self {
        let (private, public) = suite.algorithms().derive_key_pair(seed);
        Self { config: Config::new(suite, &public), private }
    }

    /// Returns the config that clients need in order to seal queries to this key.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Decrypts a query. Returns its plaintext, and the [`ReplySealer`] that encrypts the reply.
    ///
    /// # Errors
    ///
    /// - [`OpenError::UnknownKey`] if the query has the ID of another key.
    /// - [`OpenError::Undecryptable`] if decryption fails, or the plaintext is malformed.
    pub fn open(&self, query: &SealedQuery<'_>) -> Result<(Plaintext, ReplySealer), OpenError> {
        if query.key_id() != self.config.key_id() {
            return Err(OpenError::UnknownKey);
        }
        let SealedQuery(frame) = query;
        let (encoded, exported) = self.private.open_query(frame.header, frame.ciphertext)?;
        let query = Plaintext::decode(encoded)?;
        let secret = ReplySecret { suite: self.config.suite(), exported, query: query.clone() };
        Ok((query, ReplySealer(secret)))
    }
}

impl fmt::Debug for KeyPair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeyPair").field("config", &self.config).finish_non_exhaustive()
    }
}
