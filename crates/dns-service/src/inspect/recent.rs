//! The last queries, for a user who asks what broke a site. Off unless asked for, and in memory only.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use odoh_resolver::{Clock, SystemClock};
use odoh_wire::{Name, Question};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::Instant;

use crate::answer::reply::Reply;
use crate::answer::reply::rcode_of;

/// Enough for a page load or two.
const KEPT: usize = 200;

/// It does not say who asked.
#[derive(Clone, Serialize)]
pub struct RecentQuery {
    /// Seconds since 1970.
    time: u64,
    name: Name,
    #[serde(rename = "type")]
    rtype: String,
    source: &'static str,
    rcode: String,
    milliseconds: f64,
}

#[derive(Default)]
pub(crate) struct Recent {
    /// Spares each query the lock.
    is_on: AtomicBool,
    /// The newest first.
    queries: Mutex<Option<VecDeque<RecentQuery>>>,
}

impl Recent {
    pub(crate) fn switch(&self, on: bool) {
        let mut queries = self.queries.lock();
        *queries = on.then(|| queries.take().unwrap_or_default());
        self.is_on.store(on, Relaxed);
    }

    pub(crate) fn list(&self) -> Option<Vec<RecentQuery>> {
        self.queries.lock().clone().map(Vec::from)
    }

    pub(crate) fn note(&self, question: &Question, (source, reply): &Reply, arrived: Instant) {
        if self.is_on.load(Relaxed)
            && let Some(queries) = &mut *self.queries.lock()
        {
            queries.truncate(KEPT - 1);
            queries.push_front(RecentQuery {
                time: SystemClock.unix_time(),
                name: question.name.clone(),
                rtype: question.rtype.to_string(),
                source: source.name(),
                rcode: rcode_of(reply, *source).to_string(),
                milliseconds: arrived.elapsed().as_micros() as f64 / 1_000.0,
            });
        }
    }
}
