//! The state file `keys.json`, which keeps the random keys across restarts.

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

/// A key that is checked during parsing, so that a file with a short seed counts as damaged.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "KeyJson", into = "KeyJson")]
struct SavedKey(DatedKey);

/// A key in its JSON form. Times are in seconds since 1970.
#[derive(Serialize, Deserialize)]
struct KeyJson {
    suite: String,
    seed: Zeroizing<String>,
    created: u64,
    /// The end of the key's life. Version 1 of the file has neither `expires` nor `retiring`.
    expires: Option<u64>,
    #[serde(default)]
    retiring: bool,
}

/// The expiry of a key from version 1 of the file.
const NEVER: u64 = u64::MAX;

impl TryFrom<KeyJson> for SavedKey {
    type Error = &'static str;

    fn try_from(text: KeyJson) -> Result<Self, Self::Error> {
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

impl From<SavedKey> for KeyJson {
    fn from(SavedKey(DatedKey { suite, seed, stage, created, expires }): SavedKey) -> Self {
        let seed = BASE64.encode(seed.as_ref()).into();
        let retiring = stage == Stage::Retiring;
        Self { suite: suite.to_string(), seed, created, expires: Some(expires), retiring }
    }
}

/// Returns every key in the file, even an expired one. A damaged file is set aside.
pub(super) fn load(state: &StateDir, now: u64) -> Result<Vec<DatedKey>, StateError> {
    Ok(keys_in(state.load()?, now))
}

/// Returns every key in the file, and changes nothing: a damaged file is an error.
pub(crate) fn peek(state: &StateDir, now: u64) -> Result<Vec<DatedKey>, StateError> {
    Ok(keys_in(state.peek()?, now))
}

/// Unpacks the file. A key from version 1 has never been rotated, so its epoch starts `now`.
fn keys_in(file: Option<KeyFile>, now: u64) -> Vec<DatedKey> {
    let upgrade = |SavedKey(key)| match key.expires {
        NEVER => DatedKey { created: now, ..key },
        _ => key,
    };
    file.into_iter().flat_map(|file| file.keys).map(upgrade).collect()
}

/// Writes the file, or removes it if there are no keys.
pub(super) fn save(state: &StateDir, keys: &[DatedKey]) -> Result<(), StateError> {
    match keys {
        [] => state.remove(NAME).map(drop),
        _ => state.save(&KeyFile { keys: keys.iter().cloned().map(SavedKey).collect() }),
    }
}

/// Returns whether the file is known to be absent. An I/O error does not count as absence.
pub(super) fn is_gone(state: &StateDir) -> bool {
    matches!(state.path(NAME).try_exists(), Ok(false))
}
