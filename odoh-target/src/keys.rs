//! The target's private keys, kept in the state folder.

use data_encoding::BASE64;
use odoh::{ConfigList, KeyPair, OpenError, Plaintext, ReplySealer, SealedQuery, Suite};
use odoh_daemon::{StateDir, StateError, StateFile};
use odoh_resolver::{Clock, SystemClock};
use rand::Rng;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

/// The keys that queries may be sealed to, the preferred one first.
#[derive(Debug)]
pub struct Keys(Vec<KeyPair>);

#[derive(Serialize, Deserialize)]
struct KeyFile {
    keys: Vec<SavedKey>,
}

impl StateFile for KeyFile {
    const NAME: &str = "keys.json";
    const VERSION: u32 = 1;
}

/// Checked as it is read, so that a file that would give a weak key counts as damaged.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "KeyText", into = "KeyText")]
struct SavedKey {
    suite: Suite,
    seed: Zeroizing<Vec<u8>>,
    created: u64,
}

#[derive(Serialize, Deserialize)]
struct KeyText {
    suite: String,
    seed: Zeroizing<String>,
    /// Seconds since 1970.
    created: u64,
}

impl TryFrom<KeyText> for SavedKey {
    type Error = &'static str;

    fn try_from(KeyText { suite, seed, created }: KeyText) -> Result<Self, Self::Error> {
        let seed = BASE64.decode(seed.as_bytes()).ok().map(Zeroizing::new);
        let seed = seed.filter(|seed| seed.len() == KeyPair::SEED_LENGTH).ok_or("bad seed")?;
        Ok(Self { suite: suite.parse().map_err(|_| "unknown suite")?, seed, created })
    }
}

impl From<SavedKey> for KeyText {
    fn from(SavedKey { suite, seed, created }: SavedKey) -> Self {
        Self { suite: suite.to_string(), seed: BASE64.encode(&seed).into(), created }
    }
}

impl SavedKey {
    fn generate(suite: Suite) -> Self {
        let mut seed = Zeroizing::new(vec![0; KeyPair::SEED_LENGTH]);
        rand::rng().fill_bytes(&mut seed);
        let created = SystemClock.unix_time();
        Self { suite, seed, created }
    }
}

impl Keys {
    /// A new key is on disk before anyone can learn of it, so no crash loses a published key.
    pub(crate) fn load_or_create(state: &StateDir) -> Result<Self, StateError> {
        let mut file = state.load()?.unwrap_or(KeyFile { keys: Vec::new() });
        if !file.keys.iter().any(|key| key.suite == Suite::default()) {
            file.keys.insert(0, SavedKey::generate(Suite::default()));
            state.save(&file)?;
            tracing::info!("made a new key");
        }
        Ok(Self(file.keys.iter().map(|key| KeyPair::derive(key.suite, &key.seed)).collect()))
    }

    pub(crate) fn configs(&self, wanted: impl Fn(Suite) -> bool) -> ConfigList {
        self.0
            .iter()
            .map(KeyPair::config)
            .filter(|config| wanted(config.suite()))
            .cloned()
            .collect()
    }

    /// Opens a query with whichever key it names.
    pub fn open(&self, query: &SealedQuery<'_>) -> Result<(Plaintext, ReplySealer), OpenError> {
        let key = self.0.iter().find(|key| key.config().key_id() == query.key_id());
        key.ok_or(OpenError::UnknownKey)?.open(query)
    }
}
