//! A record of recent queries, for a user who wants to know what broke a site. It is off by
//! default, and kept only in memory.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use odoh_resolver::{Clock, SystemClock};
use odoh_wire::{Name, Question};
use parking_lot::Mutex;
use serde::Serialize;
use tokio::time::Instant;

use crate::answer::reply::{Reply, Source};

/// The number of queries that are kept: an hour or so of a household, in about a megabyte.
const MAX_QUERIES: usize = 5_000;
/// The number of queries in one report: enough for a page load or two.
const MAX_REPORTED: usize = 200;
/// The length of each ranking in a report.
const MAX_RANKED: usize = 10;
/// The most characters of an extended error that are kept. A target chooses that text.
const MAX_ERROR_CHARS: usize = 200;

/// A recent query and its outcome, serialised for the dashboard.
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
    /// The address that asked.
    device: Option<IpAddr>,
    extended_error: Option<String>,
}

impl RecentQuery {
    /// Returns whether some field contains `search`, which must be in lower case.
    fn matches(&self, search: &str) -> bool {
        let Self { name, rtype, source, rcode, device, extended_error, .. } = self;
        let device = device.map(|device| device.to_string()).unwrap_or_default();
        let error = extended_error.as_deref().unwrap_or_default();
        format!("{name} {rtype} {source} {rcode} {device} {error}").to_lowercase().contains(search)
    }
}

/// The recent queries that match a search, serialised for the dashboard.
#[derive(Serialize)]
pub struct RecentReport {
    /// The newest of them.
    pub(crate) queries: Vec<RecentQuery>,
    /// The number of matching queries, over which the rankings are counted.
    matches: usize,
    top_names: Vec<Count>,
    top_blocked: Vec<Count>,
    top_devices: Vec<Count>,
}

/// How often a name or a device occurs.
#[derive(Serialize)]
struct Count {
    name: String,
    count: usize,
}

/// Returns the most frequent of `items`, in descending order.
fn ranking<T: Ord + ToString>(items: impl Iterator<Item = T>) -> Vec<Count> {
    let mut counts = BTreeMap::new();
    items.for_each(|item| *counts.entry(item).or_default() += 1);
    let mut counts = Vec::from_iter(counts);
    counts.sort_by_key(|(_, count)| Reverse(*count));
    counts.truncate(MAX_RANKED);
    counts.into_iter().map(|(item, count)| Count { name: item.to_string(), count }).collect()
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

    pub(crate) fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub(crate) fn report(&self, search: &str) -> Option<RecentReport> {
        // The search runs on a copy, so that queries do not wait for it.
        let mut queries = Vec::from(self.queries.lock().clone()?);
        let search = search.trim().to_lowercase();
        queries.retain(|query| search.is_empty() || query.matches(&search));
        let blocked = queries.iter().filter(|query| query.source == Source::Blocked.name());
        Some(RecentReport {
            matches: queries.len(),
            top_names: ranking(queries.iter().map(|query| &query.name)),
            top_blocked: ranking(blocked.map(|query| &query.name)),
            top_devices: ranking(queries.iter().filter_map(|query| query.device)),
            queries: queries.into_iter().take(MAX_REPORTED).collect(),
        })
    }

    pub(crate) fn note(
        &self,
        question: &Question,
        reply: &Reply,
        device: Option<IpAddr>,
        arrived: Instant,
    ) {
        if !self.is_on() {
            return;
        }
        let error = reply.error.as_ref();
        let query = RecentQuery {
            time: SystemClock.unix_time(),
            name: question.name.clone(),
            rtype: question.rtype.to_string(),
            source: reply.source.name(),
            rcode: reply.rcode().to_string(),
            milliseconds: arrived.elapsed().as_micros() as f64 / 1_000.0,
            device,
            extended_error: error
                .map(|error| error.to_string().chars().take(MAX_ERROR_CHARS).collect()),
        };
        if let Some(queries) = &mut *self.queries.lock() {
            queries.truncate(MAX_QUERIES - 1);
            queries.push_front(query);
        }
    }
}
