//! A target's private key, and opening a query with it.

use std::fmt;

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::reply::ReplySecret;
use crate::suite::PrivateKey;
use crate::{Config, OpenError, Plaintext, ReplySealer, SealedQuery, Suite};

/// A private key and the config that publishes it. The private half is wiped when dropped.
pub struct KeyPair {
    config: Config,
    private: Box<dyn PrivateKey>,
}

impl KeyPair {
    /// The seed length that gives every suite its full strength: P-521 keys have 66 bytes.
    pub const SEED_LENGTH: usize = 66;

    /// Makes a fresh key pair.
    pub fn generate(suite: Suite, rng: &mut impl CryptoRng) -> Self {
        let mut seed = Zeroizing::new([0; Self::SEED_LENGTH]);
        rng.fill_bytes(seed.as_mut());
        Self::derive(suite, seed.as_ref())
    }

    /// HPKE's `DeriveKeyPair`. The key is as strong as the seed, which should be at least 32
    /// secret random bytes.
    pub fn derive(suite: Suite, seed: &[u8]) -> Self {
        let (private, public) = suite.algorithms().derive_key_pair(seed);
        Self { config: Config::new(suite, &public), private }
    }

    /// The public half.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Opens a query. Gives its content, and the only means of sealing a reply to it.
    pub fn open(&self, query: &SealedQuery<'_>) -> Result<(Plaintext, ReplySealer), OpenError> {
        if query.key_id() != self.config.key_id() {
            return Err(OpenError::UnknownKey);
        }
        let (encoded, exported) = self.private.open_query(query.0.header, query.0.ciphertext)?;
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
