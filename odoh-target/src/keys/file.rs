//! `keys.json`.

use data_encoding::BASE64;
use odoh::{DatedKey, KeyPair, Stage, Suite};
use odoh_daemon::{StateDir, StateError, StateFile};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub(crate) const NAME: &str = "keys.json";

#[derive(Serialize, Deserialize)]
struct KeyFile {
    keys: Vec<SavedKey>,
}

impl StateFile for KeyFile {
    const NAME: &str = NAME;
    const VERSION: u32 = 2;
}

/// Checked as it is read, so that a file that would give a weak key counts as damaged.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "KeyText", into = "KeyText")]
struct SavedKey(DatedKey);

/// Times are in seconds since 1970.
#[derive(Serialize, Deserialize)]
struct KeyText {
    suite: String,
    seed: Zeroizing<String>,
    created: u64,
    /// Version 1 has neither this nor `retiring`: its keys never expire.
    expires: Option<u64>,
    #[serde(default)]
    retiring: bool,
}

const NEVER: u64 = u64::MAX;

impl TryFrom<KeyText> for SavedKey {
    type Error = &'static str;

    fn try_from(text: KeyText) -> Result<Self, Self::Error> {
        let bytes =
            BASE64.decode(text.seed.as_bytes()).map(Zeroizing::new).map_err(|_| "bad seed")?;
        let seed = <[u8; KeyPair::SEED_LENGTH]>::try_from(&bytes[..]).map_err(|_| "bad seed")?;
        Ok(Self(DatedKey {
            suite: text.suite.parse::<Suite>().map_err(|_| "unknown suite")?,
            seed: seed.into(),
            stage: if text.retiring { Stage::Retiring } else { Stage::Current },
            created: text.created,
            expires: text.expires.unwrap_or(NEVER),
        }))
    }
}

impl From<SavedKey> for KeyText {
    fn from(SavedKey(DatedKey { suite, seed, stage, created, expires }): SavedKey) -> Self {
        let (seed, retiring) = (BASE64.encode(seed.as_ref()).into(), stage == Stage::Retiring);
        Self { suite: suite.to_string(), seed, created, expires: Some(expires), retiring }
    }
}

/// Every key in the file, also those that have expired. One without an end begins its epoch `now`.
pub(super) fn load(state: &StateDir, now: u64) -> Result<Vec<DatedKey>, StateError> {
    Ok(dated(state.load()?, now))
}

/// The same, but a damaged file is an error and stays where it is.
pub(crate) fn peek(state: &StateDir, now: u64) -> Result<Vec<DatedKey>, StateError> {
    Ok(dated(state.peek()?, now))
}

fn dated(file: Option<KeyFile>, now: u64) -> Vec<DatedKey> {
    let dated = |SavedKey(key)| match key.expires {
        NEVER => DatedKey { created: now, ..key },
        _ => key,
    };
    file.into_iter().flat_map(|file| file.keys).map(dated).collect()
}

/// Without keys there is no file.
pub(super) fn save(state: &StateDir, keys: &[DatedKey]) -> Result<(), StateError> {
    match keys {
        [] => state.remove(NAME).map(drop),
        _ => state.save(&KeyFile { keys: keys.iter().cloned().map(SavedKey).collect() }),
    }
}

pub(super) fn is_gone(state: &StateDir) -> bool {
    matches!(state.path(NAME).try_exists(), Ok(false))
}
