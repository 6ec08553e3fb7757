//! The table of queries in flight. It bounds their number, and merges identical ones.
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
use futures_util::future::{AbortHandle, Abortable, BoxFuture, Shared, WeakShared};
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
}

struct Table<T> {
    /// Each zone's queries, the oldest first. No list is empty.
    zones: HashMap<Name, VecDeque<Entry<T>>>,
    count: usize,
    next_serial: u64,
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
    abort: AbortHandle,
}

impl<T> Entry<T> {
    fn serves(&self, request: &Request<'_>, now: Instant) -> bool {
        if self.question != *request.question {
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
        let entries = self.zones.get_mut(zone)?;
        let index = entries.binary_search_by_key(&serial, |entry| entry.serial).ok()?;
        let entry = entries.remove(index)?;
        if entries.is_empty() {
            self.zones.remove(zone);
        }
        self.count -= 1;
        Some(entry)
    }

    /// Makes room for a query to `zone`, which has `zone_count` already. If a limit is reached, the
    /// oldest query under it gives way, so that dropped names cannot shut out answered ones.
    fn make_room(
        &mut self,
        zone: &Name,
        zone_count: usize,
        now: Instant,
    ) -> Result<(), Overloaded> {
        let crowded = if zone_count >= IN_FLIGHT_PER_ZONE {
            self.zones.get_key_value(zone)
        } else if self.count >= IN_FLIGHT {
            self.zones.iter().min_by_key(|(_, entries)| entries.front().map(|entry| entry.serial))
        } else {
            return Ok(());
        };
        let (zone, entries) = crowded.ok_or(Overloaded)?;
        let oldest = entries.front().filter(|oldest| now >= oldest.started + EVICT_AFTER);
        let serial = oldest.ok_or(Overloaded)?.serial;
        self.remove(&zone.clone(), serial).ok_or(Overloaded)?.abort.abort();
        Ok(())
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
        let table = Table { zones: HashMap::new(), count: 0, next_serial: 0 };
        Self { table: Arc::new(Mutex::new(table)) }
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
        let entries = table.zones.get(request.zone);
        let serves = |entry: &&Entry<T>| entry.hash == hash && entry.serves(&request, now);
        for entry in entries.into_iter().flatten().filter(serves) {
            if let Some(outcome) = entry.outcome.as_ref().and_then(WeakShared::upgrade) {
                let Entry { attempt, started, .. } = *entry;
                return Ok(Exchange { attempt, started, is_merged: true, outcome });
            }
        }
        let zone_count = entries.map_or(0, VecDeque::len);
        table.make_room(request.zone, zone_count, now)?;

        let Request { zone, question, attempt, repeats, choice } = request;
        let serial = table.next_serial;
        table.next_serial += 1;
        let registration = Registration { table: self.table.clone(), zone: zone.clone(), serial };
        let (abort, abort_signal) = AbortHandle::new_pair();
        let work = Abortable::new(work, abort_signal).map(move |outcome| {
            drop(registration);
            outcome.ok()
        });
        let outcome = work.boxed().shared();
        table.zones.entry(zone.clone()).or_default().push_back(Entry {
            serial,
            hash,
            question: question.clone(),
            attempt,
            repeats,
            turn: choice.map_or(Duration::ZERO, |choice| choice.turn),
            started: now,
            outcome: outcome.downgrade(),
            abort,
        });
        table.count += 1;
        Ok(Exchange { attempt, started: now, is_merged: false, outcome })
    }
}
