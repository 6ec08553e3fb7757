//! What all paths to one target share: its key, and the state of the fetches of that key.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use odoh_merge::{Limits, Merger};
use odoh_transport::Url;
use odoh_transport::rate::{Bucket, Rate};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::hop::Hop;
use crate::config::Privacy;
use crate::oblivious::error::AttemptError;
use crate::oblivious::key::Key;

/// How long a relay that gave no usable key is not asked again. Relays rate-limit their tunnels.
const FAILURE_MEMORY: Duration = Duration::from_secs(2);
/// The limit on concurrent fetches. Their waiters are queries, which the DNS service limits.
const FETCHES: Limits = Limits::running(32, Duration::MAX);

/// The outcome of a fetch, and the relay that it went through.
pub(crate) type Fetched = (Arc<Hop>, Result<Arc<Key>, AttemptError>);

pub(crate) struct TargetKey {
    pub(crate) undisputed: Mutex<Option<Arc<Key>>>,
    /// The fetches in flight, by relay. `None` is the shared fetch, through whichever relay was
    /// first.
    pub(crate) fetches: Merger<Option<Url>, Fetched>,
    /// Each relay's allowance of refetches, so that one that fakes rejections uses up only its own.
    refetches: Mutex<HashMap<Url, Bucket>>,
    refetch_rate: Rate,
    pub(crate) failures: Mutex<Vec<(Arc<Hop>, Instant, AttemptError)>>,
}

impl TargetKey {
    pub(crate) fn new(privacy: Privacy) -> Self {
        let rate = Rate { burst: privacy.key_refetch_burst, every: privacy.key_refetch_every.0 };

        Self {
            undisputed: Mutex::default(),
            fetches: Merger::new(FETCHES),
            refetches: Mutex::default(),
            refetch_rate: rate,
            failures: Mutex::default(),
        }
    }

    pub(crate) fn undisputed(&self) -> Option<Arc<Key>> {
        self.undisputed.lock().clone()
    }

    pub(crate) fn may_refetch(&self, hop: &Hop) -> bool {
        let mut refetches = self.refetches.lock();
        let relay = hop.relay.party.location.url.clone();
        refetches.entry(relay).or_insert_with(|| Bucket::new(self.refetch_rate)).take()
    }

    pub(crate) fn recent_failure(&self, hop: &Arc<Hop>) -> Option<AttemptError> {
        let mut failures = self.failures.lock();
        failures.retain(|(_, when, _)| when.elapsed() < FAILURE_MEMORY);
        failures
            .iter()
            .find(|(through, ..)| Arc::ptr_eq(through, hop))
            .map(|(.., error)| error.clone())
    }
}
