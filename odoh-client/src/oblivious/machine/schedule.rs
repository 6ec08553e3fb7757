//! Starting the work that is due: attempts, key fetches and probes.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::health::Pace;
use super::keys::{Cover, Demand};
use super::query::{MAX_QUERY_TIME, MAX_SENDS};
use super::selection::select;
use super::timer::Timer;
use super::types::{
    Action, Attempt, AttemptState, ExchangeId, Key, Outcome, PathId, Payload, QueryId, Reply,
    Request,
};
use super::{Exchange, Machine, Purpose, RECHECK_PAUSE};
use crate::oblivious::error::AttemptError;

impl Machine {
    /// Does all that is due at `now`.
    pub(crate) fn on_timer(&mut self, now: Instant) {
        loop {
            // Maintenance comes first, as it decides which keys may be used.
            if self.maintain_at.is_some_and(|at| at <= now) {
                self.maintain(now);
            }
            match self.agenda.first() {
                Some(&(at, id)) if at <= now => self.step_query(id, now),
                _ => return,
            }
        }
    }

    fn maintain(&mut self, now: Instant) {
        let mut timer = Timer::new(now);
        self.expire_probes(now);
        self.keys.update_fallbacks(&mut timer);
        let cover = self.cover(&mut timer);
        if self.keys.end_quarantines(cover, &mut timer) {
            self.actions.push(Action::Save);
        }
        self.paths.forgive_rejections(|path| self.keys.is_replaced(path, now));
        // A query that is about to be blocked must have its say in which keys are fetched.
        let due = self.agenda.iter().take_while(|(at, _)| *at <= now).map(|(_, id)| id);
        for id in due.chain(&self.blocked).copied().collect::<BTreeSet<_>>() {
            self.step_query(id, now);
        }

        let cover = self.cover(&mut timer);
        let demand = self.demand(cover, now);
        self.actions.extend(self.keys.poll(
            cover,
            &demand,
            self.paths.pace(now),
            &mut timer,
            &mut self.rng,
        ));
        self.start_probes(&demand, &mut timer);
        // This sets the timer for the new probes that a key fetch waits for.
        self.cover(&mut timer);
        for id in self.blocked.clone() {
            self.give_up_if_hopeless(id, now);
        }
        self.maintain_at = self.probe_deadlines.values().copied().chain(timer.next).min();
    }

    fn start_probes(&mut self, demand: &Demand, timer: &mut Timer) {
        let now = timer.now;
        let has_key = |path| self.keys.for_probes(path, now).is_some();
        let tests = match self.paths.pace(now) {
            Pace::Idle => Vec::new(),
            _ => self.targets.start_tests(timer),
        };
        for target in tests {
            let mut paths = self.paths.order.iter().copied();
            let usable = paths.find(|p| p.target == target && self.paths.is_up(*p) && has_key(*p));
            if let Some(path) = usable {
                self.paths.doubt(path);
            }
        }
        for path in self.paths.start_probes(has_key, &demand.targets, timer, &mut self.rng) {
            let Some(key) = self.keys.for_probes(path, now).cloned() else { continue };
            let purpose = match self.targets.needs_test(path.target) {
                true => Purpose::Test,
                false => Purpose::Probe,
            };
            let id = self.send(path, key, purpose, now);
            self.probe_deadlines.insert(id, now + self.paths.probe_time_limit(path, now));
        }
    }

    fn expire_probes(&mut self, now: Instant) {
        let lost = self.probe_deadlines.iter().filter(|(_, deadline)| **deadline <= now);
        for id in lost.map(|(id, _)| *id).collect::<Vec<_>>() {
            self.actions.push(Action::Cancel(id));
            // The relay may be back, and only the probe's target silent.
            let relay = self.exchanges.get(&id).map(|exchange| exchange.path.relay);
            self.actions
                .extend(relay.filter(|relay| !self.paths.is_relay_up(*relay)).map(Action::Survey));
            self.end_exchange(id, Outcome::failed(AttemptError::Silent), now);
        }
    }

    /// Returns whether names have somewhere to go without a direct fetch.
    fn cover(&self, timer: &mut Timer) -> Cover {
        let now = timer.now;
        let mut cover = Cover::None;
        for path in &self.paths.order {
            // A relay may have made up a rejection, which a probe through another is about to show.
            let may_be_cleared = self.keys.awaits_second_opinion(*path)
                && self.paths.expects_probe_result(*path, timer);
            if may_be_cleared || self.keys.expects_key(path.target) {
                return Cover::Available;
            }
            if self.keys.for_names(*path, now).is_some() {
                let is_down = self.paths.health(*path).any(|health| health.is_long_down(now));
                if !is_down && !self.targets.is_useless(path.target) {
                    return Cover::Available;
                }
                cover = Cover::Down;
            }
        }
        // With no relay, the network is at fault, and another key would not help.
        let is_offline = !self.paths.relays().values().any(|relay| relay.health.is_up());
        if cover == Cover::Down && is_offline { Cover::Available } else { cover }
    }

    /// Returns what the blocked queries wait for.
    fn demand(&mut self, cover: Cover, now: Instant) -> Demand {
        let mut demand = Demand::default();
        for id in &self.blocked {
            let Some(query) = self.queries.get_mut(id) else { continue };
            let targets: BTreeSet<_> = query.permitted(&self.paths).map(|p| p.target).collect();
            if cover == Cover::None {
                // A target that turned the name away sees the address only if no other will do.
                let mut others = targets.clone();
                others.retain(|target| {
                    !query.was_turned_away_by(*target) && self.keys.can_fetch_directly(*target, now)
                });
                query.may_return |= others.is_empty();
                demand.direct.extend(if others.is_empty() { &targets } else { &others });
            }
            demand.targets.extend(targets);
        }
        demand
    }

    /// Starts a query's next attempt if it can, and sets the time to look at the query again.
    fn step_query(&mut self, id: QueryId, now: Instant) {
        let Some(query) = self.queries.get(&id) else { return };
        let is_waiting = query.in_flight().next().is_some();
        if now >= query.arrived + MAX_QUERY_TIME
            || (!is_waiting && query.attempts.len() >= MAX_SENDS)
        {
            return self.give_up(id, now);
        }
        let was_blocked = self.blocked.remove(&id);
        // Only maintenance can tell whether a key is still to come, as it starts the fetches.
        let mut needs_maintenance = !is_waiting && now >= query.deadline;
        for slow in query.in_flight().filter(|attempt| !attempt.is_doubted) {
            // A probe tells a silent path from a slow zone.
            needs_maintenance |= !self.paths.has_worked_since(slow.path, slow.sent_at)
                && self.paths.doubt(slow.path);
        }
        let wants_attempt = query.wants_attempt(&self.paths, now);
        let best = match wants_attempt {
            true => query.best_paths(&self.paths, &self.targets, &self.keys, now),
            false => Vec::new(),
        };
        let chosen = select(self.selection, &best, &self.paths, &mut self.rng)
            .and_then(|path| Some((path, query.key(path, &self.keys, now)?.clone())));
        let is_obstructed = query.permitted(&self.paths).any(|path| {
            chosen.is_none()
                && (!self.paths.is_up(path) || query.key(path, &self.keys, now).is_none())
        });
        if let Some(query) = self.queries.get_mut(&id) {
            query.attempts.iter_mut().for_each(|attempt| attempt.is_doubted = true);
        }
        if needs_maintenance {
            self.maintain_soon(now);
        }
        if let Some((path, key)) = chosen {
            return self.start_attempt(id, path, key, now);
        }
        if wants_attempt && (is_obstructed || !is_waiting) {
            self.blocked.insert(id);
            if !was_blocked {
                self.maintain_soon(now);
            }
        }
        self.wake_query_after(id, RECHECK_PAUSE, now);
    }

    fn start_attempt(&mut self, id: QueryId, path: PathId, key: Key, now: Instant) {
        let exchange = self.send(path, key.clone(), Purpose::Query(id), now);
        let round_trip = self.paths.expected_round_trip(path);
        if let Some(query) = self.queries.get_mut(&id) {
            let state = AttemptState::InFlight;
            query.attempts.push(Attempt {
                exchange,
                path,
                key,
                sent_at: now,
                state,
                is_doubted: false,
            });
            query.deadline = query.deadline.max(query.arrived + round_trip.time_limit());
        }
        self.wake_query_after(id, round_trip.patience(), now);
    }

    fn send(&mut self, path: PathId, key: Key, purpose: Purpose, now: Instant) -> ExchangeId {
        self.next_id += 1;
        let exchange = ExchangeId(self.next_id);
        let payload = match purpose {
            Purpose::Query(id) if let Some(query) = self.queries.get(&id) => {
                Payload::Query(query.message.clone())
            }
            Purpose::Query(_) | Purpose::Probe => Payload::Probe,
            Purpose::Test => Payload::Test,
        };
        self.actions.push(Action::Send(Request { exchange, path, key: key.clone(), payload }));
        self.exchanges.insert(exchange, Exchange { path, key, sent_at: now, purpose });
        exchange
    }

    pub(super) fn wake_query_after(&mut self, id: QueryId, pause: Duration, now: Instant) {
        let Some(query) = self.queries.get_mut(&id) else { return };
        self.agenda.remove(&(query.wake_at, id));
        let end =
            if now < query.deadline { query.deadline } else { query.arrived + MAX_QUERY_TIME };
        query.wake_at = end.min(now + pause);
        self.agenda.insert((query.wake_at, id));
    }

    /// Ends a query that has nothing in flight, if there is no reason to wait.
    ///
    /// Before its deadline, that takes a long outage which has just been confirmed. After it, only
    /// a key that is on its way is a reason.
    fn give_up_if_hopeless(&mut self, id: QueryId, now: Instant) {
        let Some(query) = self.queries.get(&id) else { return };
        let may_open = |path| {
            let has_key = self.keys.for_names(path, now).is_some()
                || (self.keys.awaits_second_opinion(path)
                    && self.paths.is_up(path)
                    && self.paths.is_being_probed(path));
            self.paths.health(path).all(|health| health.is_worth_waiting_for(query.arrived, now))
                && (has_key || self.keys.is_worth_waiting_for(path, query.arrived, now))
        };
        let awaits_key = |path| query.awaits_key(path, &self.paths, &self.keys, now);
        let permitted = || query.permitted(&self.paths);
        let has_hope = match now < query.deadline {
            // With no path at all, a server list may be about to arrive.
            true => self.paths.order.is_empty() || permitted().any(may_open),
            false => permitted().any(awaits_key),
        };
        if query.in_flight().next().is_none() && !has_hope {
            self.give_up(id, now);
        }
    }

    fn give_up(&mut self, id: QueryId, now: Instant) {
        let Some(query) = self.queries.get_mut(&id) else { return };
        let outcome = match query.fallback.take() {
            Some(Err(AttemptError::KeyRejected)) | None => {
                let permitted: Vec<_> = query.permitted(&self.paths).collect();
                Err(self.obstacle(&permitted, now))
            }
            Some(outcome) => outcome,
        };
        self.finish(id, outcome);
    }

    /// Returns the most telling reason why `paths` bring no answer.
    pub(super) fn obstacle(&self, paths: &[PathId], now: Instant) -> AttemptError {
        let errors =
            paths.iter().map(|path| self.path_error(*path, now).unwrap_or(AttemptError::Silent));
        errors.min_by_key(|error| *error == AttemptError::Silent).unwrap_or(AttemptError::NoPaths)
    }

    /// Returns why a path cannot take names, if it cannot.
    pub(super) fn path_error(&self, path: PathId, now: Instant) -> Option<AttemptError> {
        let failure = self.paths.health(path).find_map(|health| health.error()).cloned();
        let lacks_key = self.keys.for_diagnosis(path, now).is_none();
        match failure {
            None | Some(AttemptError::KeyRejected) if lacks_key => Some(self.keys.obstacle(path)),
            failure => failure,
        }
    }

    pub(super) fn finish(&mut self, id: QueryId, outcome: Result<Reply, AttemptError>) {
        let Some(query) = self.queries.remove(&id) else { return };
        self.agenda.remove(&(query.wake_at, id));
        self.blocked.remove(&id);
        for abandoned in query.in_flight() {
            self.exchanges.remove(&abandoned.exchange);
            self.actions.push(Action::Cancel(abandoned.exchange));
        }
        let outcome = outcome.map(|reply| Reply { history: query.into_history(), ..reply });
        self.actions.push(Action::Finish(id, outcome));
    }
}
