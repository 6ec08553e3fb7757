//! A target's public keys (RFC 9230 §5), and sealing a query to one.

use rand_core::CryptoRng;

use crate::codec::{Reader, put_vector};
use crate::message::{MessageType, header};
use crate::reply::ReplySecret;
use crate::{DecodeError, Plaintext, ReplyOpener, SealError, Suite};

/// The only config version that RFC 9230 defines.
const VERSION: u16 = 0x0001;

/// One public key of a target, with the [`Suite`] to use it with: an `ObliviousDoHConfig`.
///
/// A client gets a config from [`ConfigList::decode`], and a target from
/// [`KeyPair::config`](crate::KeyPair::config). One config can seal any number of queries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    suite: Suite,
    /// The encoded `ObliviousDoHConfigContents`.
    contents: Vec<u8>,
    key_id: Vec<u8>,
}

/// The position of the key in a config's contents, after three algorithm IDs and the key's length.
const PUBLIC_KEY_OFFSET: usize = 8;

impl Config {
    /// Creates a config. `public_key` must be valid for the suite, so its length fits in 16 bits.
    pub(crate) fn new(suite: Suite, public_key: &[u8]) -> Self {
        let fields = suite.ids().into_iter().chain([public_key.len() as u16]);
        let mut contents: Vec<u8> = fields.flat_map(u16::to_be_bytes).collect();
        contents.extend(public_key);
        Self { suite, key_id: suite.algorithms().key_id(&contents), contents }
    }

    /// Decodes `ObliviousDoHConfigContents`. Returns `None` if the suite is unsupported, or the key
    /// is invalid for it.
    fn decode(contents: &[u8]) -> Result<Option<Self>, DecodeError> {
        let mut reader = Reader::new(contents);
        let Some(suite) = Suite::from_ids([reader.u16()?, reader.u16()?, reader.u16()?]) else {
            return Ok(None);
        };
        let public_key = reader.non_empty_vector()?;
        reader.finish()?;
        Ok(suite.algorithms().is_public_key(public_key).then(|| Self::new(suite, public_key)))
    }

    /// Returns the HPKE algorithms that the key is used with.
    pub fn suite(&self) -> Suite {
        self.suite
    }

    /// Returns the HPKE public key, in its KEM's serialized form.
    pub fn public_key(&self) -> &[u8] {
        &self.contents[PUBLIC_KEY_OFFSET..]
    }

    /// Returns the key ID: a digest of the config, which each query carries in the clear so that
    /// the target can choose the right private key.
    pub fn key_id(&self) -> &[u8] {
        &self.key_id
    }

    /// Encrypts a query for the target. Returns the body of the HTTP request, and the
    /// [`ReplyOpener`] that decrypts the reply.
    ///
    /// Each call uses a new ephemeral key from `rng`, so the encryption does not link one query to
    /// another. To retry a query, seal it again.
    ///
    /// # Errors
    ///
    /// - [`SealError::TooLarge`] if the encrypted query would exceed 65,535 bytes.
    /// - [`SealError::UnusableKey`] if the public key yields no safe shared secret.
    pub fn seal(
        &self,
        query: Plaintext,
        rng: &mut impl CryptoRng,
    ) -> Result<(Vec<u8>, ReplyOpener), SealError> {
        let mut message = header(MessageType::Query, &self.key_id)?;
        let algorithms = self.suite.algorithms();
        let (ciphertext, exported) =
            algorithms.seal_query(self.public_key(), &message, query.encoded(), rng)?;
        put_vector(&mut message, &ciphertext)?;
        Ok((message, ReplyOpener(ReplySecret { suite: self.suite, exported, query })))
    }
}

/// The configs that a target publishes, most preferred first: an `ObliviousDoHConfigs`.
///
/// # Examples
///
/// ```
/// use odoh::{ConfigList, KeyPair, Suite};
///
/// let suites = [Suite::X_WING, Suite::X25519];
/// let keys = suites.map(|suite| KeyPair::generate(suite, &mut rand::rng()));
/// let list: ConfigList = keys.iter().map(|key| key.config().clone()).collect();
///
/// let received = ConfigList::decode(&list.encode()?)?;
/// assert_eq!(received.first_of(Suite::X25519), Some(keys[1].config()));
/// assert_eq!(received.first_of(Suite::P256), None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ConfigList(Vec<Config>);

impl ConfigList {
    /// Decodes the list that a target publishes.
    ///
    /// An entry with an unknown version, an unsupported suite or an invalid public key is skipped,
    /// so the result may be empty.
    ///
    /// # Errors
    ///
    /// Returns a [`DecodeError`] if the list has no entries at all, or if the lengths of the list
    /// or of an entry do not match their contents.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut outer = Reader::new(bytes);
        let mut entries = Reader::new(outer.non_empty_vector()?);
        outer.finish()?;
        let mut configs = Vec::new();
        while entries.remaining() > 0 {
            let version = entries.u16()?;
            let contents = entries.vector()?;
            if version == VERSION {
                configs.extend(Config::decode(contents)?);
            }
        }
        Ok(Self(configs))
    }

    /// Encodes the list for a target to publish.
    ///
    /// # Errors
    ///
    /// - [`SealError::Empty`] if the list has no configs.
    /// - [`SealError::TooLarge`] if the configs take more than 65,535 bytes.
    pub fn encode(&self) -> Result<Vec<u8>, SealError> {
        if self.0.is_empty() {
            return Err(SealError::Empty);
        }
        let mut entries = Vec::new();
        for config in &self.0 {
            entries.extend(VERSION.to_be_bytes());
            put_vector(&mut entries, &config.contents)?;
        }
        let mut list = Vec::new();
        put_vector(&mut list, &entries)?;
        Ok(list)
    }

    /// Returns the configs in the target's order of preference.
    pub fn configs(&self) -> &[Config] {
        &self.0
    }

    /// Returns the target's most preferred config for `suite`, or `None` if it has none.
    pub fn first_of(&self, suite: Suite) -> Option<&Config> {
        self.0.iter().find(|config| config.suite == suite)
    }
}

impl FromIterator<Config> for ConfigList {
    fn from_iter<I: IntoIterator<Item = Config>>(configs: I) -> Self {
        Self(configs.into_iter().collect())
    }
}
