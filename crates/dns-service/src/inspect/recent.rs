//! A record of recent queries, for a user who wants to know what broke a site. It is off by
//! default, and kept only in memory.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use odoh_resolver::{Clock, SystemClock};
use odoh_wire::{Name, Question};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::Instant;

use crate::answer::reply::Reply;

/// The number of queries that are kept: enough for a page load or two.
const MAX_QUERIES: usize = 200;

/// A recent query and its outcome, serialised for the dashboard. The sender is not recorded.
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
pub(crate) struct RecentQueries {
    /// Whether `queries` is `Some`. While the record is off, this spares each query the lock.
    is_on: AtomicBool,
    /// The queries, newest first.
    queries: Mutex<Option<VecDeque<RecentQuery>>>,
}

impl RecentQueries {
    pub(crate) fn switch(&self, on: bool) {
        let mut queries = self.queries.lock();
        *queries = on.then(|| queries.take().unwrap_or_default());
        self.is_on.store(on, Relaxed);
    }

    pub(crate) fn list(&self) -> Option<Vec<RecentQuery>> {
        self.queries.lock().clone().map(Vec::from)
    }

    pub(crate) fn note(&self, question: &Question, reply: &Reply, arrived: Instant) {
        if self.is_on.load(Relaxed)
            && let Some(queries) = &mut *self.queries.lock()
        {
            queries.truncate(MAX_QUERIES - 1);
            queries.push_front(RecentQuery {
                time: SystemClock.unix_time(),
                name: question.name.clone(),
                rtype: question.rtype.to_string(),
                source: reply.source.name(),
                rcode: reply.rcode().to_string(),
                milliseconds: arrived.elapsed().as_micros() as f64 / 1_000.0,
            });
        }
    }
}
