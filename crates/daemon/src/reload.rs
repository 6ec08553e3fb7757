//! What a reload reports, and the way by which the API asks for one.

use std::sync::OnceLock;
use std::time::Instant;

use parking_lot::Mutex;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use crate::config::{ConfigError, ConfigFile};

/// The keys of a role's configuration that a reload cannot apply.
#[derive(Clone, Copy, Default)]
pub(crate) struct FixedKeys {
    /// The keys that only a restart can change.
    pub(crate) always: &'static [&'static str],
    /// The keys that wait for the restart too, while one of `held_back_by` has changed.
    pub(crate) held_back: &'static [&'static str],
    pub(crate) held_back_by: &'static [&'static str],
}

/// The outcome of a reload that has succeeded.
#[derive(Serialize)]
pub(crate) struct Reloaded {
    /// The keys whose new values are now in force.
    applied: Vec<String>,
    /// The changed keys that only a restart can apply.
    pub(crate) needs_restart: Vec<&'static str>,
}

/// The files from which the settings in force have come.
#[derive(Clone)]
pub(crate) struct FilesInForce {
    keys: FixedKeys,
    /// The source of the keys that only a restart can change.
    at_start: ConfigFile,
    /// The source of the keys that can be held back.
    last_unhindered: ConfigFile,
    /// The source of all other keys.
    last: ConfigFile,
}

impl FilesInForce {
    pub(crate) fn new(keys: FixedKeys, file: &ConfigFile) -> Self {
        Self { keys, at_start: file.clone(), last_unhindered: file.clone(), last: file.clone() }
    }

    /// Reads the daemon's configuration file again.
    pub(crate) fn reread(&self) -> Result<ConfigFile, ConfigError> {
        self.at_start.reread()
    }

    /// Records that a reload has applied `file`, and returns what that has changed.
    pub(crate) fn advance(&mut self, file: ConfigFile) -> Reloaded {
        let FixedKeys { always, held_back, held_back_by } = self.keys;
        let mut applied = self.last.differences(&file);
        applied.retain(|key| !is_within(key, always) && !is_within(key, held_back));
        let mut needs_restart = self.at_start.changed_keys(&file, always);
        if self.at_start.changed_keys(&file, held_back_by).is_empty() {
            let changed = self.last_unhindered.differences(&file);
            applied.extend(changed.into_iter().filter(|key| is_within(key, held_back)));
            applied.sort();
            self.last_unhindered = file.clone();
        } else {
            needs_restart.extend(self.last_unhindered.changed_keys(&file, held_back));
        }
        self.last = file;
        Reloaded { applied, needs_restart }
    }
}

/// Returns whether `key` is one of `sections`, or a key inside one.
fn is_within(key: &str, sections: &[&str]) -> bool {
    let mut rests = sections.iter().filter_map(|section| key.strip_prefix(section));
    rests.any(|rest| rest.is_empty() || rest.starts_with('.'))
}

/// A request for a reload, by which its outcome is sent back.
pub(crate) type ReloadRequest = oneshot::Sender<Result<Reloaded, ConfigError>>;

/// Passes requests to the daemon's main loop, so that reloads never overlap.
#[derive(Default)]
pub(crate) struct Reloads {
    /// Set once the main loop runs. A daemon that is embedded in another program has none.
    requests: OnceLock<mpsc::Sender<ReloadRequest>>,
    last_failure: Mutex<Option<(Instant, ConfigError)>>,
    /// A copy of the main loop's record.
    in_force: Mutex<Option<FilesInForce>>,
}

impl Reloads {
    /// Sends all further requests to `requests`.
    pub(crate) fn connect(&self, requests: mpsc::Sender<ReloadRequest>) {
        self.requests.get_or_init(|| requests);
    }

    /// Asks for a reload, and returns its outcome. Returns `None` if no main loop is running.
    pub(crate) async fn request(&self) -> Option<Result<Reloaded, ConfigError>> {
        let (request, outcome) = oneshot::channel();
        self.requests.get()?.send(request).await.ok()?;
        outcome.await.ok()
    }

    pub(crate) fn set_in_force(&self, files: &FilesInForce) {
        *self.in_force.lock() = Some(files.clone());
    }

    /// Reads the file, and returns what a reload would report if it succeeded. Returns `None` if no
    /// main loop is running.
    pub(crate) fn preview(&self) -> Option<Result<Reloaded, ConfigError>> {
        let mut files = self.in_force.lock().clone()?;
        Some(files.reread().map(|file| files.advance(file)))
    }

    /// Records how a reload has ended. A success clears the last failure.
    pub(crate) fn record(&self, failure: Option<&ConfigError>) {
        *self.last_failure.lock() = failure.map(|error| (Instant::now(), error.clone()));
    }

    /// Returns the member `last_failed_reload` of the status.
    pub(crate) fn last_failure(&self) -> Option<Value> {
        let (at, error) = self.last_failure.lock().clone()?;
        Some(json!({ "seconds_ago": at.elapsed().as_secs(), "error": error.to_string() }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_held_back_key_is_reported_by_what_is_in_force() {
        let keys =
            FixedKeys { always: &["privacy"], held_back: &["targets"], held_back_by: &["privacy"] };
        let file = |text: &str| ConfigFile::new("client.toml".as_ref(), text);
        let mut files = FilesInForce::new(keys, &file("targets = 1"));
        let mut reload = |text: &str| {
            let Reloaded { applied, needs_restart } = files.advance(file(text));
            format!("applied {applied:?}, waiting {needs_restart:?}").replace('"', "")
        };
        assert_eq!(reload("targets = 2"), "applied [targets], waiting []");
        assert_eq!(reload("targets = 2\nprivacy.hops = 2"), "applied [], waiting [privacy]");
        assert_eq!(
            reload("targets = 3\nprivacy.hops = 2"),
            "applied [], waiting [privacy, targets]"
        );
        assert_eq!(reload("targets = 3"), "applied [targets], waiting []");
    }
}
