//! Negative trust anchors (RFC 7646): the zones that are not validated, either by the configuration
//! or for a time by the `insecure` command.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use odoh_daemon::{ApiError, Running, StateDir, StateError, StateFile};
use odoh_dns_service::CacheFile;
use odoh_resolver::{Clock, FlushScope, SystemClock};
use odoh_transport::run_blocking;
use odoh_wire::Name;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::service::Started;

/// The seconds for which an anchor lasts if no time is given.
const DEFAULT_SECONDS: u64 = 3_600;
/// The most seconds for which an anchor may last: a week, as RFC 7646 §4 advises.
const MAX_SECONDS: u64 = 7 * 86_400;
/// The most timed anchors. Each is added by hand, for one broken zone.
const MAX_ANCHORS: usize = 1_000;
/// The longest sleep before the clock is read again, as it may have been set.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// The timed anchors, each with its end in seconds since 1970.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Timed {
    zones: BTreeMap<Name, u64>,
}

impl StateFile for Timed {
    const NAME: &str = "insecure.json";
    const VERSION: u32 = 1;
}

/// What the configuration says about validation.
pub(crate) struct Configured {
    /// The zones of `resolver.insecure_zones`.
    pub(crate) zones: Vec<Name>,
    /// Text that describes all that the resolver's answers depend on, apart from the timed anchors.
    pub(crate) provenance: String,
}

struct Anchors {
    configured: Configured,
    timed: Timed,
}

impl Anchors {
    fn zones(&self) -> BTreeSet<Name> {
        self.configured.zones.iter().chain(self.timed.zones.keys()).cloned().collect()
    }

    /// Includes the timed anchors, so that a saved cache is never loaded without them.
    fn provenance(&self) -> String {
        let timed: String =
            self.timed.zones.keys().map(|zone| format!(" insecure {zone}")).collect();
        self.configured.provenance.clone() + &timed
    }
}

/// Keeps the validator and the caches in line with the negative trust anchors.
pub(crate) struct NegativeAnchors {
    anchors: Mutex<Anchors>,
    /// The configured zones at the start, under which entries of the shared cache are keyed.
    at_start: BTreeSet<Name>,
    dns: Started,
    state: StateDir,
    /// Wakes the task that ends the timed anchors.
    added: Notify,
}

impl NegativeAnchors {
    /// Loads the timed anchors, and starts the saved cache, which depends on them.
    pub(crate) fn start(
        zones: Vec<Name>,
        mut cache_file: CacheFile,
        dns: Started,
        running: &Running,
    ) -> Result<Arc<Self>, StateError> {
        let state = cache_file.state.clone();
        let at_start = zones.iter().cloned().collect();
        let configured = Configured { zones, provenance: cache_file.provenance };
        let anchors = Anchors { configured, timed: state.load_if_readable()?.unwrap_or_default() };
        cache_file.provenance = anchors.provenance();
        let this = Self { anchors: anchors.into(), at_start, dns, state, added: Notify::new() };
        // The saved cache was made under these anchors, so nothing needs to be flushed.
        let _ = this.put_in_force(&this.anchors.lock());
        cache_file.start(&this.dns.service, running);
        // An anchor that has ended during the downtime must not serve a single query.
        this.end_expired();
        let this = Arc::new(this);
        running.tasks().spawn(this.clone().end_when_due());
        Ok(this)
    }

    /// Hands the anchors to the validator and the shared cache, and returns the zones that changed.
    fn put_in_force(&self, anchors: &Anchors) -> FlushScope {
        let zones = anchors.zones();
        if let Some(shared) = &self.dns.shared {
            // Other replicas treat these zones differently, so no answer from them may be shared.
            shared
                .bypass(FlushScope::of_zones(zones.symmetric_difference(&self.at_start).cloned()));
        }
        self.dns.validator.set_insecure_zones(zones)
    }

    /// Puts the anchors in force, and flushes each zone that has gained or lost one.
    fn apply(&self, anchors: &Anchors) {
        let changed = self.put_in_force(anchors);
        self.dns.service.carry_cache_over(anchors.provenance(), &changed);
    }

    /// Applies a reloaded configuration.
    pub(crate) fn reconfigure(&self, configured: Configured) {
        let mut anchors = self.anchors.lock();
        anchors.configured = configured;
        self.apply(&anchors);
    }

    /// Adds a timed anchor, or sets a new end for one.
    pub(crate) fn add(&self, zone: Name, seconds: Option<u64>) -> Result<(), ApiError> {
        let seconds = seconds.unwrap_or(DEFAULT_SECONDS);
        if zone.is_root() {
            return Err(ApiError::BadRequest("the root would turn all validation off".into()));
        }
        if seconds == 0 {
            return Err(ApiError::BadRequest("expected a time of at least a second".into()));
        }
        if seconds > MAX_SECONDS {
            let problem =
                "an anchor may last a week at most. For longer, set resolver.insecure_zones";
            return Err(ApiError::BadRequest(problem.into()));
        }
        self.edit(|anchors, timed| {
            if anchors.configured.zones.contains(&zone) {
                return Err(format!("{zone} is already in resolver.insecure_zones"));
            }
            timed.zones.insert(zone, SystemClock.unix_time() + seconds);
            match timed.zones.len() {
                ..=MAX_ANCHORS => Ok(()),
                _ => Err(format!("there may be {MAX_ANCHORS} negative trust anchors at most")),
            }
        })?;
        tracing::warn!("a negative trust anchor is set for {seconds} s: see `insecure list`");
        self.added.notify_one();
        Ok(())
    }

    /// Ends a timed anchor now.
    pub(crate) fn remove(&self, zone: &Name) -> Result<(), ApiError> {
        self.edit(|anchors, timed| match timed.zones.remove(zone) {
            Some(_) => Ok(()),
            None if anchors.configured.zones.contains(zone) => {
                Err(format!("{zone} is in resolver.insecure_zones. Remove it there, and reload"))
            }
            None => Err(format!("{zone} has no negative trust anchor")),
        })?;
        tracing::info!("a negative trust anchor has been removed");
        Ok(())
    }

    /// Changes a copy of the timed anchors. It takes effect only if it can be saved.
    fn edit(
        &self,
        change: impl FnOnce(&Anchors, &mut Timed) -> Result<(), String>,
    ) -> Result<(), ApiError> {
        let mut anchors = self.anchors.lock();
        let mut timed = anchors.timed.clone();
        change(&anchors, &mut timed).map_err(ApiError::BadRequest)?;
        self.state.save(&timed)?;
        anchors.timed = timed;
        self.apply(&anchors);
        Ok(())
    }

    /// Ends the anchors whose time is up, and returns the time until the next one's is.
    fn end_expired(&self) -> Option<Duration> {
        let now = SystemClock.unix_time();
        let mut anchors = self.anchors.lock();
        if anchors.timed.zones.extract_if(.., |_, end| *end <= now).count() > 0 {
            self.state.save_or_warn(&anchors.timed);
            self.apply(&anchors);
            tracing::info!("a negative trust anchor has expired, so its zone is validated again");
        }
        anchors.timed.zones.values().min().map(|end| Duration::from_secs(end - now))
    }

    async fn end_when_due(self: Arc<Self>) {
        loop {
            let this = self.clone();
            match run_blocking(move || this.end_expired()).await {
                Some(wait) => drop(timeout(wait.min(LONGEST_SLEEP), self.added.notified()).await),
                None => self.added.notified().await,
            }
        }
    }

    /// Returns the member `insecure` of the status. A configured zone has no `seconds_left`.
    pub(crate) fn to_json(&self) -> Value {
        let now = SystemClock.unix_time();
        let anchors = self.anchors.lock();
        let configured = anchors.configured.zones.iter().map(|zone| (zone, None));
        let timed = anchors.timed.zones.iter();
        let timed = timed.map(|(zone, end)| (zone, Some(end.saturating_sub(now))));
        let all = configured.chain(timed);
        all.map(|(zone, left)| json!({ "zone": zone, "seconds_left": left })).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens_whole() {
        let sample = include_str!("../tests/state-v1/insecure.json");
        let timed: Timed = serde_json::from_str(sample).unwrap();
        assert_eq!(timed.zones, [("broken.example".parse().unwrap(), 1_800_000_000)].into());
    }
}
