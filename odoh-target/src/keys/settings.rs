//! The `[keys]` section.

use std::path::PathBuf;

use odoh::{DatedKey, Rotation, Suite};
use odoh_daemon::{ConfigError, ConfigFile};
use odoh_formats::Period;
use serde::Deserialize;

use super::seed::Seed;

/// `[keys]`
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct KeysSection {
    rotate_every: Period,
    seed_file: Option<PathBuf>,
    suites: Vec<String>,
}

impl Default for KeysSection {
    /// RFC 9230 §5 recommends a day.
    fn default() -> Self {
        let suites = vec![Suite::default().to_string()];
        Self { rotate_every: Period::seconds(86_400), seed_file: None, suites }
    }
}

/// `[keys]`, checked.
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
            suites.extend(Some(suite).filter(|suite| !suites.contains(suite)));
        }
        if suites.is_empty() {
            return Err(file.invalid("keys.suites", "expected at least one suite"));
        }
        if !suites.contains(&Suite::default()) {
            tracing::warn!("keys.suites lacks \"x25519\", which is all that most clients have");
        }
        let epoch = Some(self.rotate_every.0).filter(|epoch| epoch.subsec_nanos() == 0);
        let rotation =
            epoch.and_then(|epoch| Rotation::new(suites, epoch.as_secs().try_into().ok()?));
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
    pub(super) fn own_keys(&self, before: &[DatedKey], now: u64) -> Vec<DatedKey> {
        match self.seed {
            None => self.rotation.advance(before, now, &mut rand::rng()),
            Some(_) => self.rotation.succeed(before, Vec::new(), now),
        }
    }

    pub(crate) fn shared_keys(&self, now: u64) -> Vec<DatedKey> {
        self.seed.iter().flat_map(|seed| self.rotation.shared(&seed.secret, now)).collect()
    }
}
