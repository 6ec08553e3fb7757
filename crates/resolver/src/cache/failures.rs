//! Caches resolution failures, so that repeating a failed question sends no queries
//! (RFC 9520 §3.2).

use std::sync::Arc;

use odoh_wire::{Name, Question};

use super::ttl_cache::TtlCache;
use crate::limits::{FAILURE_TTL, MAX_FAILURE_TTL};
use crate::{Clock, Failure};

/// The seconds for which an entry is kept after its failure has expired. Another failure in that
/// time is cached for twice as long.
const BACKOFF_MEMORY: u32 = MAX_FAILURE_TTL;

pub(crate) struct FailureCache {
    entries: TtlCache<Question, Entry>,
}

#[derive(Clone)]
struct Entry {
    failure: Failure,
    /// The seconds for which the failure was cached, not counting [`BACKOFF_MEMORY`].
    ttl: u32,
}

impl FailureCache {
    pub(crate) fn new(bytes: u64, clock: Arc<dyn Clock>) -> Self {
        Self { entries: TtlCache::new(bytes, clock) }
    }

    pub(crate) fn get(&self, question: &Question) -> Option<Failure> {
        let (entry, left) = self.entries.get(question)?;
        (left > BACKOFF_MEMORY).then_some(entry.failure)
    }

    /// Records the outcome of a question. Success, or a failure that is not cacheable, resets the
    /// back-off.
    pub(crate) fn record(&self, question: &Question, failure: Option<Failure>) {
        if let Some(Failure::Cached(_)) = failure {
            return;
        }
        let Some(failure) = failure.and_then(Failure::as_cached) else {
            return self.entries.remove(question);
        };
        let ttl = match self.entries.get(question) {
            None => FAILURE_TTL,
            // Concurrent copies of a question fail together, and count as one failure.
            Some((_, left)) if left > BACKOFF_MEMORY => return,
            Some((previous, _)) => (2 * previous.ttl).min(MAX_FAILURE_TTL),
        };
        let bytes = question.name.wire().len();
        self.entries.insert(question.clone(), Entry { failure, ttl }, ttl + BACKOFF_MEMORY, bytes);
    }

    /// Forgets every failure. An entry does not say which name in an alias chain caused it.
    pub(crate) fn clear(&self) {
        self.entries.remove_if(|_, _| true);
    }

    /// Describes each failure that is cached for `name`.
    pub(crate) fn describe(&self, name: &Name) -> impl Iterator<Item = String> {
        self.entries.iter().filter_map(move |(question, Entry { failure, .. }, ttl)| {
            let left = ttl.saturating_sub(BACKOFF_MEMORY);
            (question.name == *name && left > 0)
                .then(|| format!("{}: a failure, for {left} s more: {failure}", question.rtype))
        })
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.entries.bytes()
    }
}
