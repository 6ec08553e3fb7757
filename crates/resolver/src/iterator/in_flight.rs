//! The table of queries in flight. It bounds their number fairly, and merges identical ones.
//!
//! Merging also prevents birthday attacks, in which a forged reply may match any of many
//! outstanding queries (RFC 5452 §5).
//!
//! A query runs inside the questions that wait for it, and its socket closes when the last of them
//! lets go. So it can stay open for a very late reply without a cost when nobody needs one.

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared};
use odoh_fair::{Eviction, FairLimit, Holder, Lease};
use odoh_merge::Overloaded;
use odoh_wire::{Name, Question};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::attempt::Attempt;
use super::tries::Tries;
use crate::limits::{EVICT_AFTER, IN_FLIGHT, IN_FLIGHT_PER_ZONE, LATE_REPLY_TIME};

/// The work of one query. It ends with `None` if the query is evicted.
type Work<T> = BoxFuture<'static, Option<T>>;

/// A question's handle on a query in flight.
pub(super) struct Exchange<T> {
    /// After a merge this is another question's attempt, possibly at a different server.
    pub(super) attempt: Attempt,
    pub(super) started: Instant,
    /// Whether the query was already in flight for another question.
    pub(super) is_merged: bool,
    pub(super) outcome: Shared<Work<T>>,
}

/// A query that a question wants to send.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    /// The user toward whose share of the limits the query counts.
    pub(super) holder: Holder,
    pub(super) zone: &'a Name,
    pub(super) question: &'a Question,
    pub(super) attempt: Attempt,
    /// How often the question has made this attempt before, which keeps a retry from merging with
    /// the query that timed out.
    pub(super) repeats: usize,
    /// Set if the question would as soon ask another server that it has not tried.
    pub(super) choice: Option<Choice<'a>>,
}

/// The terms on which a query may be merged with one to a different server.
#[derive(Clone, Copy)]
pub(super) struct Choice<'a> {
    /// The servers that the question has tried or excluded.
    pub(super) tries: &'a Tries,
    /// How long the question will wait for this server alone. Others may join it for so long.
    pub(super) turn: Duration,
}

pub(super) struct InFlight<T> {
    table: Arc<Mutex<Table<T>>>,
    /// The limit on all queries. When it or a zone's is reached, the largest holder gives way, or
    /// else an old query. So dropped names cannot shut out answered ones.
    total: FairLimit,
}

struct Table<T> {
    /// The zones that have queries in flight.
    zones: HashMap<Name, Zone<T>>,
    next_serial: u64,
}

struct Zone<T> {
    /// The queries, the oldest first.
    entries: VecDeque<Entry<T>>,
    limit: FairLimit,
}

struct Entry<T> {
    serial: u64,
    /// The hash of the question's name, which spares the search a visit to each name.
    hash: u64,
    question: Question,
    attempt: Attempt,
    repeats: usize,
    turn: Duration,
    started: Instant,
    outcome: Option<WeakShared<Work<T>>>,
    /// The query's units of its zone's limit and of the total.
    leases: [Lease; 2],
}

impl<T> Entry<T> {
    fn serves(&self, request: &Request<'_>, now: Instant) -> bool {
        if self.question != *request.question || self.leases.iter().any(Lease::is_evicted) {
            return false;
        }
        let age = now.saturating_duration_since(self.started);
        let is_same_attempt = self.attempt == request.attempt && self.repeats == request.repeats;
        let is_as_good = |choice: Choice<'_>| choice.tries.is_untried(self.attempt.address);
        // An old query is probably lost, and a new question deserves tries of its own.
        (is_same_attempt && age < LATE_REPLY_TIME)
            || (age < self.turn && request.choice.is_some_and(is_as_good))
    }
}

impl<T> Table<T> {
    fn remove(&mut self, zone: &Name, serial: u64) -> Option<Entry<T>> {
        let entries = &mut self.zones.get_mut(zone)?.entries;
        let index = entries.binary_search_by_key(&serial, |entry| entry.serial).ok()?;
        let entry = entries.remove(index)?;
        if entries.is_empty() {
            self.zones.remove(zone);
        }
        Some(entry)
    }
}

/// Removes a query from the table when it ends or is abandoned.
struct Registration<T> {
    table: Arc<Mutex<Table<T>>>,
    zone: Name,
    serial: u64,
}

impl<T> Drop for Registration<T> {
    fn drop(&mut self) {
        self.table.lock().remove(&self.zone, self.serial);
    }
}

impl<T: Clone + Send + Sync + 'static> InFlight<T> {
    pub(super) fn new() -> Self {
        let table = Table { zones: HashMap::new(), next_serial: 0 };
        Self { table: Arc::new(Mutex::new(table)), total: FairLimit::new(EVICT_AFTER) }
    }

    /// Joins a query that serves `request`, or else registers `work` as a new one. The work starts
    /// when the exchange's outcome is first polled.
    pub(super) fn join(
        &self,
        request: Request<'_>,
        now: Instant,
        work: impl Future<Output = T> + Send + 'static,
    ) -> Result<Exchange<T>, Overloaded> {
        let mut table = self.table.lock();
        let hash = table.zones.hasher().hash_one(&request.question.name);
        let Request { holder, zone, question, attempt, repeats, choice } = request;
        let entries = table.zones.get_mut(zone).into_iter().flat_map(|zone| &mut zone.entries);
        for entry in entries.filter(|entry| entry.hash == hash && entry.serves(&request, now)) {
            if let Some(outcome) = entry.outcome.as_ref().and_then(WeakShared::upgrade) {
                entry.leases.iter_mut().for_each(|lease| lease.pass_to_lighter(holder));
                let Entry { attempt, started, .. } = *entry;
                return Ok(Exchange { attempt, started, is_merged: true, outcome });
            }
        }
        let serial = table.next_serial;
        table.next_serial += 1;
        let new_zone = || Zone { entries: VecDeque::new(), limit: FairLimit::new(EVICT_AFTER) };
        let queries = table.zones.entry(zone.clone()).or_insert_with(new_zone);
        let eviction = Eviction::default();
        let leases =
            queries.limit.acquire_with(holder, IN_FLIGHT_PER_ZONE, &eviction).and_then(|in_zone| {
                Some([in_zone, self.total.acquire_with(holder, IN_FLIGHT, &eviction)?])
            });
        let Some(leases) = leases else {
            if queries.entries.is_empty() {
                table.zones.remove(zone);
            }
            return Err(Overloaded);
        };

        let registration = Registration { table: self.table.clone(), zone: zone.clone(), serial };
        let eviction = leases.iter().find_map(Lease::eviction).cloned();
        let work = Box::pin(work);
        let work = async move {
            let _registration = registration;
            tokio::select! {
                biased;
                () = Eviction::until_signalled(eviction.as_ref()) => None,
                outcome = work => Some(outcome),
            }
        };
        let outcome = work.boxed().shared();
        queries.entries.push_back(Entry {
            serial,
            hash,
            question: question.clone(),
            attempt,
            repeats,
            turn: choice.map_or(Duration::ZERO, |choice| choice.turn),
            started: now,
            outcome: outcome.downgrade(),
            leases,
        });
        Ok(Exchange { attempt, started: now, is_merged: false, outcome })
    }
}
