//! Rotates and saves the keys, and notices when the operator retires them or replaces the seed.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use odoh::{DatedKey, KeyRing, Stage};
use odoh_daemon::{FileWatch, StateDir, StateError};
use odoh_resolver::{Clock, SystemClock};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::active::{KeySet, Keys};
use super::file;
use super::seed::Seed;
use super::settings::KeySettings;

/// Seconds between attempts to save the keys after a failure. Each failure is logged, so trying
/// more often would flood the log.
const SAVE_RETRY_SECONDS: u64 = 30;

/// The leading bytes of a key ID that the log shows: enough to tell keys apart.
const LOGGED_ID_BYTES: usize = 8;

/// Keeps the active [`Keys`] in step with the clock, `keys.json` and the seed file.
pub(crate) struct KeyManager {
    pub(crate) keys: Arc<Keys>,
    state_dir: StateDir,
    state: Mutex<ManagerState>,
    /// Signals that the schedule or the seed's path may have changed.
    reloaded: Notify,
}

/// The part of the manager that reloads and the timer both change.
struct ManagerState {
    settings: KeySettings,
    /// The random keys. With a seed, these are left over from before it was set, until they expire.
    random: Vec<DatedKey>,
    /// The time of the last failed save, while `keys.json` is out of date.
    save_failed_at: Option<u64>,
    /// Whether `keys.json` should exist. If it is missing anyway, the operator has retired the
    /// keys.
    has_file: bool,
    /// The last error from reading the seed, so that a lasting one is logged only once.
    seed_problem: Option<String>,
}

impl KeyManager {
    /// Loads the saved keys, brings them up to date, and publishes them.
    ///
    /// A new key is saved before it is published, so that a crash cannot lose a key that clients
    /// use. If saving fails, the key is published anyway: the target would otherwise have none.
    pub(crate) fn start(
        settings: KeySettings,
        state_dir: StateDir,
        now: u64,
    ) -> Result<Self, StateError> {
        let saved = file::load(&state_dir, now)?;
        let unexpired: Vec<_> = saved.iter().filter(|key| now < key.expires).cloned().collect();
        let random = settings.random_keys(&unexpired, now);
        let problem = if random == saved { None } else { file::save(&state_dir, &random).err() };
        if let Some(error) = &problem {
            report_unsaved(error);
        }
        let save_failed_at = problem.is_some().then_some(now);
        let has_file = !file::is_gone(&state_dir);
        let state =
            ManagerState { settings, has_file, random, save_failed_at, seed_problem: None }.into();
        let manager = Self { keys: Arc::default(), state_dir, state, reloaded: Notify::new() };
        manager.publish(&manager.state.lock(), now);
        Ok(manager)
    }

    /// Applies new settings at once.
    pub(crate) fn reload(&self, settings: KeySettings) {
        let mut state = self.state.lock();
        let old = std::mem::replace(&mut state.settings, settings);
        let seeds = old.seed.zip(state.settings.seed.as_ref());
        if seeds.is_some_and(|(old, new)| old.secret != new.secret) {
            state.retire_all("the seed has been replaced");
        }
        drop(state);
        self.update(SystemClock.unix_time());
        self.reloaded.notify_one();
    }

    /// Updates the keys whenever one is due, and when `keys.json` or the seed file changes.
    ///
    /// The watch also wakes once a minute, which catches a jump of the clock.
    pub(crate) async fn run(self: Arc<Self>) {
        let mut watch = FileWatch::default();
        loop {
            watch.watch(&self.watched_files());
            let manager = self.clone();
            let next_change = odoh_transport::run_blocking(move || {
                let now = SystemClock.unix_time();
                manager.update(now);
                manager.next_change(now)
            });
            let next_change = Duration::from_secs(next_change.await);
            let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
            tokio::select! {
                () = tokio::time::sleep(next_change.saturating_sub(now)) => {}
                () = watch.changed() => {}
                () = self.reloaded.notified() => {}
            }
        }
    }

    fn watched_files(&self) -> Vec<PathBuf> {
        let seed = self.state.lock().settings.seed.as_ref().map(|seed| seed.path.clone());
        seed.into_iter().chain([self.state_dir.path(file::NAME)]).collect()
    }

    /// Returns the first moment after `now` at which a key changes its stage, or a save is retried.
    fn next_change(&self, now: u64) -> u64 {
        let state = self.state.lock();
        let keys = self.keys.snapshot();
        let stages = |key: &DatedKey| [key.created, state.settings.rotation.due(key), key.expires];
        let changes = keys.ring.keys().flat_map(|(key, _)| stages(key));
        let retry = state.save_failed_at.map(|failed_at| failed_at + SAVE_RETRY_SECONDS);
        changes.chain(retry).filter(|moment| *moment > now).min().unwrap_or(u64::MAX)
    }

    fn update(&self, now: u64) {
        let mut state = self.state.lock();
        state.reread_seed();
        if state.has_file && file::is_gone(&self.state_dir) {
            state.retire_all("keys.json is gone");
        }
        let next = state.settings.random_keys(&state.random, now);
        if state.needs_saving(&next, now) {
            self.save(&mut state, &next, now);
        }
        // A restart would lose an unsaved key, so one is published only if there is no other. With
        // a seed, `next` has no new key.
        let has_current = state.random.iter().any(|key| key.stage == Stage::Current);
        if state.save_failed_at.is_none() || !has_current || state.settings.seed.is_some() {
            state.random = next;
        } else {
            state.random.retain(|key| key.stage == Stage::Current || now < key.expires);
        }
        self.publish(&state, now);
    }

    fn save(&self, state: &mut ManagerState, keys: &[DatedKey], now: u64) {
        match file::save(&self.state_dir, keys) {
            Ok(()) => {
                state.save_failed_at = None;
                state.has_file = !keys.is_empty();
            }
            Err(error) => {
                report_unsaved(&error);
                state.save_failed_at = Some(now);
                state.has_file = state.has_file && !file::is_gone(&self.state_dir);
            }
        }
    }

    /// Replaces the active keys if they have changed, and logs each key that has become current.
    fn publish(&self, ManagerState { settings, random, .. }: &ManagerState, now: u64) {
        let keys = [&settings.derived_keys(now), &random[..]].concat();
        let old = self.keys.snapshot();
        let max_age = settings.rotation.max_age();
        if old.max_age == max_age && old.ring.keys().map(|(key, _)| key).eq(&keys) {
            return;
        }
        let ring = KeyRing::new(&keys);
        for (key, pair) in ring.keys().filter(|(key, _)| key.stage == Stage::Current) {
            let was_current =
                old.ring.keys().any(|(old, _)| old.stage == Stage::Current && old.seed == key.seed);
            if !was_current {
                tracing::info!("the {} key is {}", key.suite, short_id(pair));
            }
        }
        let cache_secret = settings.seed.as_ref().map(|seed| seed.cache_secret().into());
        self.keys.replace(KeySet { ring, max_age, cache_secret });
    }
}

fn short_id(pair: &odoh::KeyPair) -> String {
    data_encoding::HEXLOWER.encode(&pair.config().key_id()[..LOGGED_ID_BYTES])
}

fn report_unsaved(error: &StateError) {
    tracing::error!("the keys cannot be saved: {error}");
}

impl ManagerState {
    /// Returns whether to write `keys.json` now, given the keys that it should hold.
    fn needs_saving(&self, keys: &[DatedKey], now: u64) -> bool {
        let should_have_file = !keys.is_empty();
        match self.save_failed_at {
            None => keys != self.random || should_have_file != self.has_file,
            // The clock may have been set back since the failure.
            Some(failed_at) => now.abs_diff(failed_at) >= SAVE_RETRY_SECONDS,
        }
    }

    fn retire_all(&mut self, cause: &str) {
        tracing::warn!("{cause}, so the old keys are retired at once");
        self.random = Vec::new();
        self.save_failed_at = None;
    }

    /// Reads the seed file again. A new seed retires every key. If the file cannot be read, the old
    /// seed stays in use.
    fn reread_seed(&mut self) {
        let Some(seed) = &mut self.settings.seed else { return };
        match Seed::read(seed.path.clone()) {
            Ok(fresh) => {
                let is_replaced = fresh != *seed;
                *seed = fresh;
                self.seed_problem = None;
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

    fn start(site: &Site, config: &str, now: u64) -> KeyManager {
        let file =
            ConfigFile::new(&site.path("target.toml"), &format!("rotate_every = '100s'\n{config}"));
        let settings = file.parse::<KeysSection>().unwrap().load(&file).unwrap();
        KeyManager::start(settings, StateDir::new(&file, Some("state".as_ref()), ""), now).unwrap()
    }

    /// Returns the public keys that the manager accepts, the current one first.
    fn accepted(manager: &KeyManager) -> Vec<Config> {
        manager.keys.snapshot().ring.keys().map(|(_, pair)| pair.config().clone()).collect()
    }

    /// Returns the accepted keys after an update at `seconds` past `START`.
    fn accepted_after(manager: &KeyManager, seconds: u64) -> Vec<Config> {
        manager.update(START + seconds);
        accepted(manager)
    }

    #[test]
    fn a_restart_keeps_the_overlap_and_a_long_shutdown_erases_every_old_key() {
        let site = Site::new(&[]);
        let before = accepted_after(&start(&site, "", START), 100);
        assert_eq!(before.len(), 2);
        assert_eq!(accepted(&start(&site, "", START + 150)), before);
        let after = accepted(&start(&site, "", START + 300));
        assert!(after.len() == 1 && !before.contains(&after[0]));
        let file = fs::read_to_string(site.path("state/keys.json")).unwrap();
        assert_eq!(file.matches("seed").count(), 1);
    }

    #[test]
    fn a_key_that_cannot_be_saved_is_not_published_unless_there_is_no_other() {
        let site = Site::new(&[]);
        let manager = start(&site, "", START);
        let first = accepted(&manager);
        // A folder in the place of the temporary file makes every save fail.
        let obstacle = site.path("state/keys.json.new");
        fs::create_dir(&obstacle).unwrap();
        assert_eq!(
            [accepted_after(&manager, 100), accepted_after(&manager, 900)],
            [first.clone(), first.clone()]
        );
        fs::remove_dir(&obstacle).unwrap();
        let rotated = accepted_after(&manager, 900 + SAVE_RETRY_SECONDS);
        assert_eq!(rotated[1..], first);

        fs::create_dir(&obstacle).unwrap();
        fs::remove_file(site.path("state/keys.json")).unwrap();
        let unsaved = accepted_after(&manager, 940);
        assert!(unsaved.len() == 1 && !rotated.contains(&unsaved[0]));
        fs::remove_dir(&obstacle).unwrap();
        assert_eq!(accepted_after(&manager, 940 + SAVE_RETRY_SECONDS), unsaved);
        assert_eq!(accepted(&start(&site, "", START + 990)), unsaved);
    }

    #[test]
    fn keys_can_be_retired_while_a_save_is_overdue() {
        let site = Site::new(&[]);
        let manager = start(&site, "", START);
        fs::create_dir(site.path("state/keys.json.new")).unwrap();
        let leaked = accepted_after(&manager, 100);
        fs::remove_dir(site.path("state/keys.json.new")).unwrap();
        fs::remove_file(site.path("state/keys.json")).unwrap();
        let fresh = accepted_after(&manager, 101);
        assert!(
            fresh.len() == 1
                && fresh != leaked
                && accepted(&start(&site, "", START + 102)) == fresh
        );
    }

    #[test]
    fn a_new_seed_also_retires_the_random_keys_from_before_the_old_one() {
        let site = Site::new(&[]);
        start(&site, "", START);
        site.write("seed", [1; 32]);
        let manager = start(&site, "seed_file = 'seed'", START);
        site.write("seed", [2; 32]);
        assert!(accepted_after(&manager, 1).len() == 3 && !site.path("state/keys.json").exists());
    }

    #[test]
    fn half_a_file_from_a_crash_does_no_harm() {
        let site = Site::new(&[]);
        let first = accepted(&start(&site, "", START));
        site.write("state/keys.json.new", "{\"version\": 2, \"ke");
        assert_eq!(accepted(&start(&site, "", START + 100))[1..], first);
        assert!(!site.path("state/keys.json.new").exists());
    }

    #[test]
    fn a_seed_takes_over_without_a_gap_and_its_replacement_retires_every_key() {
        let site = Site::new(&[]);
        let random = accepted(&start(&site, "", START));
        site.write("seed", [1; 32]);
        let manager = start(&site, "seed_file = 'seed'", START);
        assert_eq!(accepted(&manager)[3..], random);
        let shared = accepted_after(&manager, 100);
        assert!(shared.len() == 3 && !site.path("state/keys.json").exists());
        site.write("seed", "too short");
        assert_eq!(accepted_after(&manager, 101), shared);
        site.write("seed", [2; 32]);
        assert!(accepted_after(&manager, 102).iter().all(|key| !shared.contains(key)));
    }
}
