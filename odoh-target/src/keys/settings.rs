//! The `[keys]` section.

use std::path::PathBuf;

use odoh::{DatedKey, Rotation, Suite};
use odoh_daemon::{ConfigError, ConfigFile};
use odoh_formats::Period;
use serde::Deserialize;

use super::seed::Seed;

/// The `[keys]` section as written.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct KeysSection {
    rotate_every: Period,
    seed_file: Option<PathBuf>,
    suites: Vec<String>,
}

impl Default for KeysSection {
    /// Rotates once a day, as RFC 9230 §5 recommends.
    fn default() -> Self {
        let suites = vec![Suite::default().to_string()];
        Self { rotate_every: Period::seconds(86_400), seed_file: None, suites }
    }
}

/// The checked form of the `[keys]` section.
pub(crate) struct KeySettings {
    pub(crate) rotation: Rotation,
    pub(crate) seed: Option<Seed>,
}

impl KeysSection {
    pub(crate) fn has_seed(&self) -> bool {
        self.seed_file.is_some()
    }

    pub(crate) fn load(&self, file: &ConfigFile) -> Result<KeySettings, ConfigError> {
        let mut suites = Vec::new();
        for (index, name) in self.suites.iter().enumerate() {
            let invalid = |error| file.invalid(&format!("keys.suites[{index}]"), error);
            let suite: Suite = name.trim().parse().map_err(invalid)?;
            if !suites.contains(&suite) {
                suites.push(suite);
            }
        }
        if suites.is_empty() {
            return Err(file.invalid("keys.suites", "expected at least one suite"));
        }
        if !suites.contains(&Suite::default()) {
            tracing::warn!("keys.suites lacks \"x25519\", which is all that most clients have");
        }
        let Period(epoch) = self.rotate_every;
        let rotation = match epoch.as_secs().try_into() {
            Ok(seconds) if epoch.subsec_nanos() == 0 => Rotation::new(suites, seconds),
            _ => None,
        };
        let rotation = rotation.ok_or_else(|| {
            let problem = format!("expected whole seconds, and at least {}", Rotation::MIN_EPOCH);
            file.invalid("keys.rotate_every", problem)
        })?;
        let seed = self.seed_file.as_ref().map(|path| Seed::read(file.locate(path))).transpose();
        Ok(KeySettings {
            rotation,
            seed: seed.map_err(|error| file.invalid("keys.seed_file", error))?,
        })
    }
}

impl KeySettings {
    /// Returns the random keys that should exist at `now`, given those that existed `before`. With
    /// a seed, no new ones are made, and the old ones retire.
    pub(super) fn random_keys(&self, before: &[DatedKey], now: u64) -> Vec<DatedKey> {
        match self.seed {
            None => self.rotation.advance(before, now, &mut rand::rng()),
            Some(_) => self.rotation.succeed(before, Vec::new(), now),
        }
    }

    /// Returns the keys that the seed gives at `now`, or none if there is no seed.
    pub(crate) fn derived_keys(&self, now: u64) -> Vec<DatedKey> {
        self.seed.iter().flat_map(|seed| self.rotation.shared(&seed.secret, now)).collect()
    }
}
