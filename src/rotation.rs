//! Key rotation: which keys a target has at a given time.

use std::fmt;

use hkdf::Hkdf;
use rand_core::CryptoRng;
use sha2::Sha512;
use zeroize::Zeroizing;

use crate::{KeyPair, Suite};

/// The longest time, in seconds, for which a config list may be cached. It bounds how long caches
/// go on serving a key that the operator has withdrawn early.
const LONGEST_MAX_AGE: u64 = 3_600;

/// The HKDF salt for keys derived from a shared secret. Changing it would give replicas of
/// different releases different keys.
const SHARED_KEY_SALT: &[u8] = b"odoh shared key 1";

/// The stage that a key has reached in its [`Rotation`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The key is not published yet. It is already accepted, because a replica whose clock is ahead
    /// may be publishing it.
    Next,
    /// The key is published first for its suite, so clients use it for new queries.
    Current,
    /// The key has been replaced. It is still accepted, because clients may have cached it.
    Retiring,
}

/// The seed of a key with its lifetime: all that a target must store to restore the key.
///
/// A [`KeyRing`](crate::KeyRing) turns these into key pairs. The seed is wiped from memory when
/// dropped, and `Debug` does not show it.
#[derive(Clone, PartialEq, Eq)]
pub struct DatedKey {
    /// The HPKE algorithms that the key is used with.
    pub suite: Suite,
    /// The secret input to [`KeyPair::derive`].
    pub seed: Zeroizing<[u8; KeyPair::SEED_LENGTH]>,
    /// Whether the key is upcoming, current or retiring.
    pub stage: Stage,
    /// The time at which the key became or will become current, in seconds since 1970.
    pub created: u64,
    /// The time from which the key is no longer accepted, in seconds since 1970.
    pub expires: u64,
}

impl fmt::Debug for DatedKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { suite, stage, created, expires, .. } = self;
        write!(f, "DatedKey({suite}, {stage:?}, {created}..{expires})")
    }
}

/// A schedule that gives each suite a new key once per period, called an epoch.
///
/// Each key is current for one epoch, and is accepted for one more while clients' caches expire:
///
/// ```text
/// |<- one epoch ->|<- one epoch ->|<- one epoch ->|
/// |     Next      |    Current    |   Retiring    | dropped
/// ```
///
/// There are two sources of keys:
///
/// - [`advance`](Self::advance) generates random keys, which the caller stores. Once a key has been
///   erased, recorded queries that were sealed to it can no longer be decrypted.
/// - [`shared`](Self::shared) derives keys from a long-lived secret, so that replicas agree without
///   communicating. Only these keys have a [`Stage::Next`].
///
/// A rotation holds no keys and reads no clock. All times are in seconds since 1970.
///
/// # Examples
///
/// ```
/// use odoh::{KeyRing, Padding, Plaintext, Rotation, SealedQuery, Suite};
///
/// const DAY: u32 = 86_400;
/// let rotation = Rotation::new(vec![Suite::X25519], DAY).ok_or("the epoch is too short")?;
/// let mut rng = rand::rng();
///
/// // The target starts with no keys, and publishes its first.
/// let mut now = 1_700_000_000;
/// let mut keys = rotation.advance(&[], now, &mut rng);
/// let published = KeyRing::new(&keys).configs(now + rotation.max_age());
///
/// let query = Plaintext::new(b"a DNS query", Padding::QUERY)?;
/// let (body, _opener) = published.configs()[0].seal(query, &mut rng)?;
/// let query = SealedQuery::decode(&body)?;
///
/// // A day later the key is retiring, and still opens the query.
/// now += u64::from(DAY);
/// keys = rotation.advance(&keys, now, &mut rng);
/// assert!(KeyRing::new(&keys).open(&query).is_ok());
///
/// // After another day it is gone.
/// now += u64::from(DAY);
/// keys = rotation.advance(&keys, now, &mut rng);
/// assert!(KeyRing::new(&keys).open(&query).is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rotation {
    suites: Vec<Suite>,
    epoch: u64,
}

impl Rotation {
    /// The shortest epoch, in seconds. With a shorter one, [`max_age`](Self::max_age) would be
    /// zero.
    pub const MIN_EPOCH: u32 = 2;

    /// Creates a schedule for `suites`, most preferred first, with an epoch of `epoch` seconds.
    ///
    /// Returns `None` if `epoch` is less than [`MIN_EPOCH`](Self::MIN_EPOCH).
    pub fn new(suites: Vec<Suite>, epoch: u32) -> Option<Self> {
        (epoch >= Self::MIN_EPOCH).then_some(Self { suites, epoch: epoch.into() })
    }

    /// Returns the number of seconds for which a config list may be cached, for use in
    /// `Cache-Control: max-age`.
    ///
    /// This is half an epoch, up to one hour. A retiring key then outlasts a relay's cache followed
    /// by a client's.
    pub fn max_age(&self) -> u64 {
        (self.epoch / 2).min(LONGEST_MAX_AGE)
    }

    /// Returns the time at which `key` is due to be replaced as the current key.
    pub fn due(&self, key: &DatedKey) -> u64 {
        key.created.saturating_add(self.epoch)
    }

    /// Generates a random key that is current from `now`.
    pub fn generate(&self, suite: Suite, now: u64, rng: &mut impl CryptoRng) -> DatedKey {
        let mut key = self.unseeded_key(suite, Stage::Current, now);
        rng.fill_bytes(key.seed.as_mut());
        key
    }

    /// Returns the random keys to use at `now`, given the `keys` in use so far.
    ///
    /// Keys that are [due](Self::due) are retired and replaced, and expired keys are dropped. The
    /// current keys come first. Pass an empty slice on the first start.
    ///
    /// Even if the clock has jumped in either direction, each suite gets a current key, and a key
    /// that was current until now is accepted for at least one more epoch.
    pub fn advance(&self, keys: &[DatedKey], now: u64, rng: &mut impl CryptoRng) -> Vec<DatedKey> {
        let current = self.suites.iter().map(|&suite| {
            let is_still_current = |key: &&DatedKey| {
                key.suite == suite && key.stage == Stage::Current && now < self.due(key)
            };
            match keys.iter().find(is_still_current) {
                // A clock that was set back must not delay the next rotation.
                Some(key) => DatedKey {
                    seed: key.seed.clone(),
                    ..self.unseeded_key(suite, Stage::Current, key.created.min(now))
                },
                None => self.generate(suite, now, rng),
            }
        });
        self.succeed(keys, current.collect(), now)
    }

    /// Replaces `keys` with `successors`, whether or not they are due.
    ///
    /// Returns `successors`, followed by the other keys that have not expired. Those become
    /// [`Stage::Retiring`], and expire at most one epoch after `now`.
    pub fn succeed(&self, keys: &[DatedKey], successors: Vec<DatedKey>, now: u64) -> Vec<DatedKey> {
        let latest_expiry = now.saturating_add(self.epoch);
        let is_replaced = |key: &&DatedKey| successors.iter().all(|new| new.seed != key.seed);
        let retiring = keys.iter().filter(is_replaced).map(|key| {
            let expires = if key.stage == Stage::Current {
                latest_expiry
            } else {
                key.expires.min(latest_expiry)
            };
            DatedKey { stage: Stage::Retiring, expires, ..key.clone() }
        });
        let retiring: Vec<_> = retiring.filter(|key| now < key.expires).collect();
        [successors, retiring].concat()
    }

    /// Derives the current, retiring and next keys at `now` from a secret that replicas share.
    ///
    /// Replicas with the same secret and the same epoch length get the same keys. The secret should
    /// be at least 32 random bytes. **Anyone who learns it can derive the keys of every epoch, past
    /// and future**, so these keys have no forward secrecy.
    pub fn shared(&self, secret: &[u8], now: u64) -> Vec<DatedKey> {
        let hkdf = Hkdf::<Sha512>::new(Some(SHARED_KEY_SALT), secret);
        let current_epoch = now / self.epoch;
        let stages = [(Stage::Current, 0), (Stage::Retiring, -1), (Stage::Next, 1)];
        let mut keys = Vec::new();
        for (stage, offset) in stages {
            let Some(number) = current_epoch.checked_add_signed(offset) else { continue };
            for &suite in &self.suites {
                let mut key = self.unseeded_key(suite, stage, number.saturating_mul(self.epoch));
                let ids = suite.ids().map(u16::to_be_bytes);
                let info = [ids.as_flattened(), &self.epoch.to_be_bytes(), &number.to_be_bytes()];
                // Expansion fails only for an output far longer than a seed.
                if hkdf.expand_multi_info(&info, key.seed.as_mut()).is_ok() {
                    keys.push(key);
                }
            }
        }
        keys
    }

    /// Returns a key with its lifetime set and a seed of zeros, for the caller to fill in.
    fn unseeded_key(&self, suite: Suite, stage: Stage, created: u64) -> DatedKey {
        let expires = created.saturating_add(2 * self.epoch);
        DatedKey { suite, seed: [0; KeyPair::SEED_LENGTH].into(), stage, created, expires }
    }
}
