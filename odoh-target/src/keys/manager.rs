//! Keeps the keys in step with the clock, the state folder and the seed file.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use odoh::{DatedKey, KeyRing, Stage};
use odoh_daemon::{StateDir, StateError};
use odoh_resolver::{Clock, SystemClock};
use parking_lot::Mutex;

use super::active::{InUse, Keys};
use super::file;
use super::seed::Seed;
use super::settings::KeySettings;

/// Seconds between tries to save while the disk refuses, each of which is logged.
const SAVE_RETRY: u64 = 30;

pub(crate) struct Keeper {
    pub(crate) keys: Arc<Keys>,
    state: StateDir,
    kept: Mutex<Kept>,
}

struct Kept {
    settings: KeySettings,
    /// The random keys. With a seed, only those from before it, until they expire.
    own: Vec<DatedKey>,
    /// When saving last failed, if the file is not up to date.
    failed: Option<u64>,
    /// Whether there should be a file. If it is gone all the same, the operator has retired the keys.
    has_file: bool,
    seed_problem: Option<String>,
}

impl Keeper {
    /// A new key is on disk before anyone can learn of it, so no crash loses a published key. If
    /// the disk refuses, a key that a restart will end is better than none.
    pub(crate) fn start(
        settings: KeySettings,
        state: StateDir,
        now: u64,
    ) -> Result<Self, StateError> {
        let saved = file::load(&state, now)?;
        let unexpired: Vec<_> = saved.iter().filter(|key| now < key.expires).cloned().collect();
        let own = settings.own_keys(&unexpired, now);
        let problem = if own == saved { None } else { file::save(&state, &own).err() };
        let failed = problem.inspect(report_unsaved).map(|_| now);
        let has_file = !file::is_gone(&state);
        let kept = Kept { settings, has_file, own, failed, seed_problem: None }.into();
        let keeper = Self { keys: Arc::default(), state, kept };
        keeper.publish(&keeper.kept.lock(), now);
        Ok(keeper)
    }

    pub(crate) fn reload(&self, settings: KeySettings) {
        let mut kept = self.kept.lock();
        let old = std::mem::replace(&mut kept.settings, settings);
        if old
            .seed
            .zip(kept.settings.seed.as_ref())
            .is_some_and(|(old, new)| old.secret != new.secret)
        {
            kept.retire_all("the seed has been replaced");
        }
        drop(kept);
        self.update(SystemClock.unix_time());
    }

    /// Looks at the clock each second rather than sleep for an epoch, which a jump would upset.
    pub(crate) async fn run(self: Arc<Self>) {
        loop {
            let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
            tokio::time::sleep(Duration::from_secs(1) - Duration::new(0, since.subsec_nanos()))
                .await;
            let keeper = self.clone();
            let _ =
                tokio::task::spawn_blocking(move || keeper.update(SystemClock.unix_time())).await;
        }
    }

    fn update(&self, now: u64) {
        let mut kept = self.kept.lock();
        kept.follow_seed();
        if kept.has_file && file::is_gone(&self.state) {
            kept.retire_all("keys.json is gone");
        }
        let next = kept.settings.own_keys(&kept.own, now);
        let is_due = match kept.failed {
            None => next != kept.own || next.is_empty() == kept.has_file,
            Some(failed) => now.abs_diff(failed) >= SAVE_RETRY,
        };
        if is_due {
            let saved = file::save(&self.state, &next);
            kept.failed = saved.as_ref().err().map(|_| now);
            kept.has_file = if saved.is_ok() {
                !next.is_empty()
            } else {
                kept.has_file && !file::is_gone(&self.state)
            };
            saved.err().inspect(report_unsaved);
        }
        // A key that is not on disk is published only where the target would else have none.
        let has_current = kept.own.iter().any(|key| key.stage == Stage::Current);
        if kept.failed.is_none() || !has_current || kept.settings.seed.is_some() {
            kept.own = next;
        } else {
            kept.own.retain(|key| key.stage == Stage::Current || now < key.expires);
        }
        self.publish(&kept, now);
    }

    fn publish(&self, Kept { settings, own, .. }: &Kept, now: u64) {
        let (keys, old) = ([&settings.shared_keys(now), &own[..]].concat(), self.keys.in_use());
        let max_age = settings.rotation.max_age();
        if old.max_age == max_age && old.ring.keys().map(|(key, _)| key).eq(&keys) {
            return;
        }
        let ring = KeyRing::new(&keys);
        for (key, pair) in ring.keys().filter(|(key, _)| key.stage == Stage::Current) {
            if !old.ring.keys().any(|(old, _)| old.stage == Stage::Current && old.seed == key.seed)
            {
                tracing::info!("the {} key is {}", key.suite, short_id(pair));
            }
        }
        let cache_secret = settings.seed.as_ref().map(|seed| seed.cache_secret().into());
        *self.keys.0.write() = InUse { ring, max_age, cache_secret }.into();
    }
}

/// Enough to tell keys apart in a log.
fn short_id(pair: &odoh::KeyPair) -> String {
    data_encoding::HEXLOWER.encode(&pair.config().key_id()[..8])
}

fn report_unsaved(error: &StateError) {
    tracing::error!("the keys cannot be saved: {error}");
}

impl Kept {
    fn retire_all(&mut self, cause: &str) {
        tracing::warn!("{cause}, so the old keys are retired at once");
        (self.own, self.failed) = (Vec::new(), None);
    }

    /// A seed that is replaced takes all its keys with it. One that cannot be read stays in use.
    fn follow_seed(&mut self) {
        let Some(seed) = &mut self.settings.seed else { return };
        match Seed::read(seed.path.clone()) {
            Ok(fresh) => {
                let is_replaced = fresh != *seed;
                (*seed, self.seed_problem) = (fresh, None);
                if is_replaced {
                    self.retire_all("the seed has been replaced");
                }
            }
            Err(problem) if self.seed_problem.as_ref() == Some(&problem) => {}
            Err(problem) => {
                tracing::error!("the old seed stays in use: {problem}");
                self.seed_problem = Some(problem);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use odoh::Config;
    use odoh_daemon::ConfigFile;
    use odoh_testnet::Site;

    use super::*;
    use crate::keys::settings::KeysSection;

    const START: u64 = 1_000_000;

    fn start(site: &Site, config: &str, now: u64) -> Keeper {
        let file =
            ConfigFile::new(&site.path("target.toml"), &format!("rotate_every = '100s'\n{config}"));
        let settings = file.parse::<KeysSection>().unwrap().load(&file).unwrap();
        Keeper::start(settings, StateDir::new(&file, Some("state".as_ref()), ""), now).unwrap()
    }

    /// All that it honours, the current one first.
    fn held(keeper: &Keeper) -> Vec<Config> {
        keeper.keys.in_use().ring.keys().map(|(_, pair)| pair.config().clone()).collect()
    }

    fn held_after(keeper: &Keeper, seconds: u64) -> Vec<Config> {
        keeper.update(START + seconds);
        held(keeper)
    }

    #[test]
    fn a_restart_keeps_the_overlap_and_a_long_shutdown_erases_every_old_key() {
        let site = Site::new(&[]);
        let before = held_after(&start(&site, "", START), 100);
        assert_eq!((before.len(), held(&start(&site, "", START + 150))), (2, before.clone()));
        let after = held(&start(&site, "", START + 300));
        assert!(after.len() == 1 && !before.contains(&after[0]));
        let file = fs::read_to_string(site.path("state/keys.json")).unwrap();
        assert_eq!(file.matches("seed").count(), 1);
    }

    #[test]
    fn a_key_that_cannot_be_saved_is_not_published_unless_there_is_no_other() {
        let site = Site::new(&[]);
        let keeper = start(&site, "", START);
        let (first, obstacle) = (held(&keeper), site.path("state/keys.json.new"));
        fs::create_dir(&obstacle).unwrap();
        assert_eq!(
            [held_after(&keeper, 100), held_after(&keeper, 900)],
            [first.clone(), first.clone()]
        );
        fs::remove_dir(&obstacle).unwrap();
        let rotated = held_after(&keeper, 900 + SAVE_RETRY);
        assert_eq!(rotated[1..], first);

        fs::create_dir(&obstacle).unwrap();
        fs::remove_file(site.path("state/keys.json")).unwrap();
        let unsaved = held_after(&keeper, 940);
        assert!(unsaved.len() == 1 && !rotated.contains(&unsaved[0]));
        fs::remove_dir(&obstacle).unwrap();
        assert_eq!(held_after(&keeper, 940 + SAVE_RETRY), unsaved);
        assert_eq!(held(&start(&site, "", START + 990)), unsaved);
    }

    #[test]
    fn keys_can_be_retired_while_a_save_is_overdue() {
        let site = Site::new(&[]);
        let keeper = start(&site, "", START);
        fs::create_dir(site.path("state/keys.json.new")).unwrap();
        let leaked = held_after(&keeper, 100);
        fs::remove_dir(site.path("state/keys.json.new")).unwrap();
        fs::remove_file(site.path("state/keys.json")).unwrap();
        let fresh = held_after(&keeper, 101);
        assert!(
            fresh.len() == 1 && fresh != leaked && held(&start(&site, "", START + 102)) == fresh
        );
    }

    #[test]
    fn a_new_seed_also_retires_the_random_keys_from_before_the_old_one() {
        let site = Site::new(&[]);
        start(&site, "", START);
        site.write("seed", [1; 32]);
        let keeper = start(&site, "seed_file = 'seed'", START);
        site.write("seed", [2; 32]);
        assert!(held_after(&keeper, 1).len() == 3 && !site.path("state/keys.json").exists());
    }

    #[test]
    fn half_a_file_from_a_crash_does_no_harm() {
        let site = Site::new(&[]);
        let first = held(&start(&site, "", START));
        site.write("state/keys.json.new", "{\"version\": 2, \"ke");
        assert_eq!(held(&start(&site, "", START + 100))[1..], first);
        assert!(!site.path("state/keys.json.new").exists());
    }

    #[test]
    fn a_seed_takes_over_without_a_gap_and_its_replacement_retires_every_key() {
        let site = Site::new(&[]);
        let random = held(&start(&site, "", START));
        site.write("seed", [1; 32]);
        let keeper = start(&site, "seed_file = 'seed'", START);
        assert_eq!(held(&keeper)[3..], random);
        let shared = held_after(&keeper, 100);
        assert!(shared.len() == 3 && !site.path("state/keys.json").exists());
        site.write("seed", "too short");
        assert_eq!(held_after(&keeper, 101), shared);
        site.write("seed", [2; 32]);
        assert!(held_after(&keeper, 102).iter().all(|key| !shared.contains(key)));
    }
}
