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

impl FixedKeys {
    /// Compares the file that was just applied with the one before it, and the one at the start.
    pub(crate) fn report(
        self,
        at_start: &ConfigFile,
        before: &ConfigFile,
        now: &ConfigFile,
    ) -> Reloaded {
        let mut fixed = self.always.to_vec();
        if !at_start.changed_keys(now, self.held_back_by).is_empty() {
            fixed.extend(self.held_back);
        }
        let is_within = |key: &str, section: &str| {
            key.strip_prefix(section).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        };
        let mut applied = before.differences(now);
        applied.retain(|key| !fixed.iter().any(|section| is_within(key, section)));
        Reloaded { applied, needs_restart: at_start.changed_keys(now, &fixed) }
    }
}

/// A request for a reload, by which its outcome is sent back.
pub(crate) type ReloadRequest = oneshot::Sender<Result<Reloaded, ConfigError>>;

/// Passes requests to the daemon's main loop, so that reloads never overlap.
#[derive(Default)]
pub(crate) struct Reloads {
    /// Set once the main loop runs. A daemon that is embedded in another program has none.
    requests: OnceLock<mpsc::Sender<ReloadRequest>>,
    last_failure: Mutex<Option<(Instant, ConfigError)>>,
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
