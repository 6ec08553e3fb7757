//! Questions that have just failed, so that a repeat sends nothing (RFC 9520).

use std::sync::Arc;

use odoh_wire::Question;

use super::ttl_cache::TtlCache;
use crate::limits::{FAILURE_TTL, MAX_FAILURE_TTL};
use crate::{Clock, Failure};

/// An entry outlives its failure by this many seconds, so that the next failure can back off.
const BACKOFF_MEMORY: u32 = MAX_FAILURE_TTL;

/// Each failure, with the seconds that it was cached for.
pub(crate) struct FailureCache(TtlCache<Question, (Failure, u32)>);

impl FailureCache {
    pub(crate) fn new(bytes: u64, clock: Arc<dyn Clock>) -> Self {
        Self(TtlCache::new(bytes, clock))
    }

    pub(crate) fn get(&self, question: &Question) -> Option<Failure> {
        let ((failure, _), left) = self.0.get(question)?;
        (left > BACKOFF_MEMORY).then_some(failure)
    }

    pub(crate) fn record(&self, question: &Question, failure: Option<Failure>) {
        if let Some(Failure::Cached(_)) = failure {
            return;
        }
        let Some(failure) = failure.and_then(Failure::as_cached) else {
            return self.0.remove(question);
        };
        let ttl = match self.0.get(question) {
            None => FAILURE_TTL,
            // Those who asked at the same time fail together, which is one failure.
            Some((_, left)) if left > BACKOFF_MEMORY => return,
            Some(((_, last), _)) => (2 * last).min(MAX_FAILURE_TTL),
        };
        self.0.insert(
            question.clone(),
            (failure, ttl),
            ttl + BACKOFF_MEMORY,
            question.name.wire().len(),
        );
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.0.bytes()
    }
}
