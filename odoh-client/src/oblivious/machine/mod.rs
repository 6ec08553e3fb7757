//! The client's privacy decisions: which path a name takes, when it is sent again, when a key is
//! fetched and when a path is probed.
//!
//! [`Machine`] does no I/O and reads no clock. Its driver reports events with the time, carries
//! out the [`Action`]s that come back, and calls `on_timer` at `next_timer`. Days of key changes,
//! sleep and hostile replies can so be tested in milliseconds.
//!
//! `paths` and `targets` know what works, `keys` knows what to seal to, and `query` knows where one
//! name may still go. `schedule` sets them to work after each event.

mod health;
mod keys;
mod paths;
mod query;
mod round_trip;
mod schedule;
mod selection;
mod status;
mod targets;
#[cfg(test)]
mod tests;
mod timer;
mod types;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use odoh_wire::{Message, Rcode, Record, Rtype};
use rand::rngs::StdRng;

use crate::config::Selection;
use crate::oblivious::error::AttemptError;
use keys::Keys;
pub(crate) use keys::{
    KeyPolicy, RefetchRate, SavedDirectKey, SavedKey, SavedKeys, SavedRelayKey, SavedTarget,
};
use paths::Paths;
pub(crate) use query::MAX_QUERY_TIME;
use query::Query;
pub(crate) use round_trip::MIN_TIME_LIMIT;
pub(crate) use status::{Condition, PathStatus, Status};
use targets::Targets;
pub use types::KeySource;
pub(crate) use types::*;

/// The pause before a query looks again for a path, when no event has changed anything.
const RECHECK_PAUSE: Duration = Duration::from_millis(200);

/// The number of blocked queries up to which maintenance follows each event at once.
const FEW_BLOCKED_QUERIES: usize = 16;
/// The delay of maintenance for each further blocked query. Maintenance looks at them all, so in an
/// outage a flood of queries would otherwise take quadratic time.
const DELAY_PER_BLOCKED_QUERY: Duration = Duration::from_micros(50);

/// A sealed request that is in flight.
struct Exchange {
    path: PathId,
    key: Key,
    sent_at: Instant,
    purpose: Purpose,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Query(QueryId),
    Probe,
    Test,
}

impl Exchange {
    fn carries_query(&self) -> bool {
        matches!(self.purpose, Purpose::Query(_))
    }
}

pub(crate) struct Machine {
    selection: Selection,
    /// Whether the driver validates each answer, and reports the result to `on_verdict`.
    validates: bool,
    paths: Paths,
    targets: Targets,
    keys: Keys,
    queries: BTreeMap<QueryId, Query>,
    /// When each query next needs attention.
    agenda: BTreeSet<(Instant, QueryId)>,
    /// The queries that are due for an attempt and have no path for it.
    blocked: BTreeSet<QueryId>,
    exchanges: BTreeMap<ExchangeId, Exchange>,
    /// When each probe counts as lost.
    probe_deadlines: BTreeMap<ExchangeId, Instant>,
    /// When keys and probes next need attention. An answered query does not move it, so that its
    /// cost does not grow with the number of paths and keys.
    maintain_at: Option<Instant>,
    next_id: u64,
    rng: StdRng,
    actions: Vec<Action>,
}

impl Machine {
    pub(crate) fn new(selection: Selection, keys: KeyPolicy, validates: bool, rng: StdRng) -> Self {
        Self {
            selection,
            validates,
            paths: Paths::default(),
            targets: Targets::default(),
            keys: Keys::new(keys),
            queries: BTreeMap::new(),
            agenda: BTreeSet::new(),
            blocked: BTreeSet::new(),
            exchanges: BTreeMap::new(),
            probe_deadlines: BTreeMap::new(),
            maintain_at: None,
            next_id: 0,
            rng,
            actions: Vec::new(),
        }
    }

    /// Returns what the driver must do as a result of the events so far.
    pub(crate) fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.actions)
    }

    /// Returns when `on_timer` must be called.
    pub(crate) fn next_timer(&self) -> Option<Instant> {
        self.agenda.first().map(|(at, _)| *at).into_iter().chain(self.maintain_at).min()
    }

    pub(crate) fn saved_keys(&self, now: Instant) -> SavedKeys {
        self.keys.saved(now)
    }

    /// Sets the paths, in order of preference. `saved` applies to relays and targets that are new.
    pub(crate) fn set_paths(&mut self, paths: Vec<PathId>, saved: SavedKeys, now: Instant) {
        self.keys.set_paths(&paths, saved, now, &mut self.rng);
        self.targets.retain(|target| paths.iter().any(|path| path.target == target));
        self.paths.set(paths, now);
        self.on_change(now);
    }

    /// Takes a query, which ends with one `Action::Finish`.
    pub(crate) fn on_query(
        &mut self,
        message: Message,
        placement: Placement,
        now: Instant,
    ) -> QueryId {
        self.next_id += 1;
        let id = QueryId(self.next_id);
        self.queries.insert(id, Query::new(message, placement, self.paths.time_limit(), now));
        self.agenda.insert((now, id));
        if self.paths.on_query(now) {
            self.maintain_at = Some(now);
        }
        self.on_timer(now);
        id
    }

    /// Takes in time that `Instant` has not counted, as while a laptop sleeps.
    pub(crate) fn on_sleep(&mut self, slept: Duration, now: Instant) {
        self.keys.sleep(slept, now, &mut self.rng);
        self.on_change(now);
    }

    /// Confirms again every key that came through a relay, so that a report on them is current.
    pub(crate) fn reconfirm_keys(&mut self, now: Instant) {
        self.keys.reconfirm(now);
        self.on_change(now);
    }

    /// Takes in whether a relay claims to have the tunnel, or `None` if it has not answered.
    pub(crate) fn on_survey(&mut self, relay: RelayId, claims_tunnel: Option<bool>, now: Instant) {
        if claims_tunnel.is_some() {
            self.paths.relay_responded(relay);
        }
        self.keys.on_survey(relay, claims_tunnel == Some(true));
        self.on_change(now);
    }

    pub(crate) fn on_key_list(
        &mut self,
        fetch: KeyRequest,
        list: Result<KeyList, AttemptError>,
        now: Instant,
    ) {
        if let Way::Copy(relay) = fetch.way {
            match &list {
                Err(error) if error.blames_first_relay() => {
                    self.paths.relay_failed(relay, error.clone(), now);
                }
                Err(error) if !error.came_through_relay() => {}
                _ => _ = self.paths.relay_responded(relay),
            }
        }
        self.actions.extend(self.keys.on_list(fetch, list, now, &mut self.rng));
        self.on_change(now);
    }

    pub(crate) fn on_outcome(&mut self, id: ExchangeId, outcome: Outcome, now: Instant) {
        self.end_exchange(id, outcome, now);
        self.on_timer(now);
    }

    /// Takes in whether an answer of `target` has passed validation.
    pub(crate) fn on_verdict(&mut self, target: TargetId, is_valid: bool, now: Instant) {
        if is_valid {
            self.targets.on_answer(target);
        } else {
            self.targets.on_failure(target, now);
            self.on_change(now);
        }
    }

    fn on_change(&mut self, now: Instant) {
        self.maintain_at = Some(now);
        self.on_timer(now);
    }

    fn maintain_soon(&mut self, now: Instant) {
        let backlog = self.blocked.len().saturating_sub(FEW_BLOCKED_QUERIES);
        let soon = now + DELAY_PER_BLOCKED_QUERY.saturating_mul(backlog as u32);
        self.maintain_at = Some(self.maintain_at.map_or(soon, |planned| planned.min(soon)));
    }

    fn end_exchange(&mut self, id: ExchangeId, outcome: Outcome, now: Instant) {
        let Some(exchange) = self.exchanges.remove(&id) else { return };
        let mut error = outcome.reply.as_ref().err().cloned();
        if !exchange.carries_query() {
            self.probe_deadlines.remove(&id);
            error = self.paths.end_probe(exchange.path, error.as_ref());
        }
        let mut has_changed = !exchange.carries_query() || error.is_some();
        match error {
            None => has_changed |= self.on_success(&exchange, outcome.setup_time, now),
            Some(AttemptError::KeyRejected) => self.on_rejection(&exchange, now),
            Some(error) => self.on_failure(&exchange, error, now),
        }
        has_changed |=
            self.keys.on_hints(exchange.path, &exchange.key, outcome.hints, &mut self.rng);
        has_changed |= self.judge_target(&exchange, &outcome.reply, now);
        if has_changed {
            self.maintain_soon(now);
        }
        if let Purpose::Query(query) = exchange.purpose {
            self.end_attempt(query, id, outcome.reply, now);
        }
    }

    /// Updates the record of an exchange's target. Returns whether the target needs a test.
    fn judge_target(
        &mut self,
        exchange: &Exchange,
        reply: &Result<Message, AttemptError>,
        now: Instant,
    ) -> bool {
        let target = exchange.path.target;
        match (exchange.purpose, reply) {
            (Purpose::Query(_), Ok(reply)) if reply.rcode.is_answer() && self.validates => {}
            (Purpose::Query(_), Ok(reply)) if reply.rcode.is_answer() => {
                self.targets.on_answer(target)
            }
            (Purpose::Query(_), Err(error)) if !error.came_through_relay() => {}
            (Purpose::Query(_), Ok(reply)) if reply.rcode == Rcode::SERVFAIL => {
                self.targets.on_failure(target, now)
            }
            (Purpose::Query(_), _) => self.targets.on_refusal(target, now),
            (Purpose::Test, Ok(reply)) => {
                let is_proof = |record: &Record| !self.validates || record.rtype == Rtype::RRSIG;
                let has_passed = reply.rcode == Rcode::NOERROR && reply.answer.iter().any(is_proof);
                if self.targets.on_test(target, has_passed) {
                    self.actions.push(Action::Log(Notice::TestFailed(target)));
                }
            }
            (Purpose::Test | Purpose::Probe, _) => {}
        }
        self.targets.needs_test(target)
    }

    /// Returns whether the success is news.
    fn on_success(&mut self, exchange: &Exchange, setup_time: Duration, now: Instant) -> bool {
        let Exchange { path, key, sent_at, purpose } = exchange;
        let was_up = self.paths.is_up(*path);
        let is_first = self.paths.round_trip(*path).smoothed().is_none();
        let round_trip = (now - *sent_at).saturating_sub(setup_time);
        self.paths.measure(*path, round_trip, *purpose == Purpose::Probe);
        let notice = self.paths.succeed(*path, *sent_at, now, &mut self.rng);
        self.actions.extend(notice.map(Action::Log));
        let was_rejected = self.keys.on_accepted(*path, key, *sent_at);
        was_rejected || !was_up || is_first
    }

    fn on_rejection(&mut self, exchange: &Exchange, now: Instant) {
        let Exchange { path, key, .. } = exchange;
        if self.keys.for_probes(*path, now) != Some(key) {
            // The key has been replaced since the request was sent.
            return;
        }
        let mut to_target = self.paths.order.iter().filter(|other| other.target == path.target);
        let is_credible =
            self.paths.is_up(*path) || !to_target.any(|other| self.paths.is_up(*other));
        self.paths.fail(*path, AttemptError::KeyRejected, now);
        if self.keys.on_rejected(*path, key, is_credible, now, &mut self.rng) {
            // The relay may have lied. If the key works through another, no fetch is needed.
            self.paths.doubt_target(path.target);
            self.actions.push(Action::Log(Notice::DirectKeyRejected(path.target)));
            self.actions.push(Action::Save);
        }
    }

    fn on_failure(&mut self, exchange: &Exchange, error: AttemptError, now: Instant) {
        let path = exchange.path;
        match error {
            // This machine's own limit says nothing about the path.
            _ if error.is_local_overload() && exchange.carries_query() => {}
            AttemptError::StaleConnection => _ = self.paths.doubt(path),
            AttemptError::Silent if self.paths.has_worked_since(path, exchange.sent_at) => {}
            error => self.actions.extend(self.paths.fail(path, error, now).map(Action::Log)),
        }
    }

    fn end_attempt(
        &mut self,
        id: QueryId,
        exchange: ExchangeId,
        reply: Result<Message, AttemptError>,
        now: Instant,
    ) {
        let Some(query) = self.queries.get_mut(&id) else { return };
        let is_busy = reply.as_ref().is_err_and(AttemptError::is_local_overload);
        if let Some(reply) = query.end_attempt(exchange, reply) {
            return self.finish(id, Ok(reply));
        }
        let is_closed = |path: PathId| {
            !self.paths.is_up(path)
                || self.keys.for_names(path, now).is_none()
                || query.was_turned_away_by(path.target)
        };
        let are_all_closed = query.permitted(&self.paths).all(is_closed);
        query.has_no_other_target = are_all_closed;
        self.wake_query_after(id, if is_busy { RECHECK_PAUSE } else { Duration::ZERO }, now);
    }
}
