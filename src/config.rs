//! A target's public keys (RFC 9230 §5), and sealing a query to one.

use rand_core::CryptoRng;

use crate::codec::{Reader, put_vector};
use crate::message::{MessageType, header};
use crate::reply::ReplySecret;
use crate::{DecodeError, Plaintext, ReplyOpener, SealError, Suite};

const VERSION: u16 = 0x0001;

/// One public key of a target, with its suite.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    suite: Suite,
    /// The encoded `ObliviousDoHConfigContents`.
    contents: Vec<u8>,
    key_id: Vec<u8>,
}

/// Three algorithm IDs and the key's length.
const PUBLIC_KEY_OFFSET: usize = 8;

impl Config {
    /// `public_key` must be valid for the suite, and so is far shorter than 64 KiB.
    pub(crate) fn new(suite: Suite, public_key: &[u8]) -> Self {
        let fields = suite.ids().into_iter().chain([public_key.len() as u16]);
        let mut contents: Vec<u8> = fields.flat_map(u16::to_be_bytes).collect();
        contents.extend(public_key);
        Self { suite, key_id: suite.algorithms().key_id(&contents), contents }
    }

    /// Gives `None` for a suite that we lack, or a key that is not one of its suite.
    fn decode(contents: &[u8]) -> Result<Option<Self>, DecodeError> {
        let mut reader = Reader(contents);
        let Some(suite) = Suite::from_ids([reader.u16()?, reader.u16()?, reader.u16()?]) else {
            return Ok(None);
        };
        let public_key = reader.filled_vector()?;
        reader.finish()?;
        Ok(suite.algorithms().is_public_key(public_key).then(|| Self::new(suite, public_key)))
    }

    /// The algorithms that the key is for.
    pub fn suite(&self) -> Suite {
        self.suite
    }

    /// The HPKE public key.
    pub fn public_key(&self) -> &[u8] {
        &self.contents[PUBLIC_KEY_OFFSET..]
    }

    /// The digest by which a query names this key.
    pub fn key_id(&self) -> &[u8] {
        &self.key_id
    }

    /// Seals a query under a fresh ephemeral key. Gives the request body, and the only means of
    /// opening the reply to it.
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

/// A target's configs, most preferred first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ConfigList(Vec<Config>);

impl ConfigList {
    /// Decodes `ObliviousDoHConfigs`. Entries of an unknown version or suite, or with an invalid
    /// public key, are skipped, so the result may be empty.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut outer = Reader(bytes);
        let mut entries = Reader(outer.filled_vector()?);
        outer.finish()?;
        let mut configs = Vec::new();
        while !entries.0.is_empty() {
            let (version, contents) = (entries.u16()?, entries.vector()?);
            if version == VERSION {
                configs.extend(Config::decode(contents)?);
            }
        }
        Ok(Self(configs))
    }

    /// Encodes `ObliviousDoHConfigs`, which must hold at least one config.
    pub fn encode(&self) -> Result<Vec<u8>, SealError> {
        if self.0.is_empty() {
            return Err(SealError::Empty);
        }
        let (mut entries, mut list) = (Vec::new(), Vec::new());
        for config in &self.0 {
            entries.extend(VERSION.to_be_bytes());
            put_vector(&mut entries, &config.contents)?;
        }
        put_vector(&mut list, &entries)?;
        Ok(list)
    }

    /// The configs in the target's order of preference.
    pub fn configs(&self) -> &[Config] {
        &self.0
    }

    /// The target's preferred config among those of one suite.
    pub fn first_of(&self, suite: Suite) -> Option<&Config> {
        self.0.iter().find(|config| config.suite == suite)
    }
}

impl FromIterator<Config> for ConfigList {
    fn from_iter<I: IntoIterator<Item = Config>>(configs: I) -> Self {
        Self(configs.into_iter().collect())
    }
}
