//! The health of relays and paths, and the probes that establish it.
//!
//! A name is never sent over a path that is down. Probes, which hold no name, find out when the
//! path is back.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;

use super::health::{Health, Pace};
use super::round_trip::{MAX_TIME_LIMIT, RoundTrip};
use super::timer::Timer;
use super::types::{Notice, PathId, RelayId, TargetId};
use crate::oblivious::error::AttemptError;

/// The idle time after which a probe keeps a relay's connection and its NAT mapping alive.
const KEEP_WARM: Range<Duration> = Duration::from_secs(27)..Duration::from_secs(45);
/// The time without a query after which connections are no longer kept warm. It covers the pauses
/// of someone who reads, and spares the data of a machine that nobody uses.
pub(super) const IDLE_AFTER: Duration = Duration::from_secs(300);
/// Probes in flight through one relay, so that a long server list causes no burst.
const MAX_PROBES_PER_RELAY: usize = 4;
/// While a relay is down and a probe of it hangs, the next one waits this long.
const PARALLEL_PROBE_DELAY: Duration = Duration::from_secs(1);
/// Bare 502s to probes after which the key counts as rejected. Some relays turn a target's 401
/// into a 502, and a single one may be chance.
const BAD_GATEWAYS_PER_REJECTION: u32 = 3;

pub(super) struct RelayState {
    pub(super) health: Health,
    /// When the relay is next probed if it is up.
    keep_warm_at: Instant,
    /// The relay has just gone down, and has not been probed since.
    in_doubt: bool,
}

#[derive(Default)]
pub(super) struct PathState {
    pub(super) health: Health,
    pub(super) round_trip: RoundTrip,
    /// The path should be probed at once.
    in_doubt: bool,
    /// When the probe that is in flight was sent.
    probed_at: Option<Instant>,
    /// When the latest successful exchange was sent.
    worked_at: Option<Instant>,
    bad_gateways: u32,
}

#[derive(Default)]
pub(super) struct Paths {
    /// Every path, in the order of the configuration.
    pub(super) order: Vec<PathId>,
    states: BTreeMap<PathId, PathState>,
    relays: BTreeMap<RelayId, RelayState>,
    /// The record of the path that was measured last, which stands in for those that never were.
    last_measured: RoundTrip,
    /// When the client counts as idle, unless a query comes before.
    idle_at: Option<Instant>,
    /// When the first response came since the start, or since the client was idle. Until then there
    /// is no connection, and a request is not slow for taking several round trips.
    responding_since: Option<Instant>,
}

impl Paths {
    /// Replaces the set of paths. Those that stay keep their record.
    pub(super) fn set(&mut self, order: Vec<PathId>, now: Instant) {
        let mut known_targets: BTreeSet<_> = self.order.iter().map(|path| path.target).collect();
        self.states.retain(|path, _| order.contains(path));
        self.relays.retain(|relay, _| order.iter().any(|path| path.relay == *relay));
        for path in &order {
            // Probing each new target finds a stale saved key before most names meet it.
            let in_doubt = known_targets.insert(path.target);
            self.states.entry(*path).or_insert(PathState { in_doubt, ..PathState::default() });
            let relay =
                RelayState { health: Health::default(), keep_warm_at: now, in_doubt: false };
            self.relays.entry(path.relay).or_insert(relay);
        }
        self.order = order;
        self.idle_at.get_or_insert(now + IDLE_AFTER);
    }

    /// Records that a query has arrived. Returns whether the client was idle.
    pub(super) fn on_query(&mut self, now: Instant) -> bool {
        let was_idle = self.idle_at.replace(now + IDLE_AFTER).is_some_and(|at| at <= now);
        if was_idle {
            self.responding_since = None;
        }
        was_idle
    }

    /// Returns how eagerly to retry what has failed, when no query waits for it.
    pub(super) fn pace(&self, now: Instant) -> Pace {
        let is_idle = self.idle_at.is_some_and(|at| at <= now);
        // With no path, the client must find out by itself that it is ready again.
        if is_idle && self.order.iter().any(|path| self.is_up(*path)) {
            Pace::Idle
        } else {
            Pace::Normal
        }
    }

    pub(super) fn state(&self, path: PathId) -> Option<&PathState> {
        self.states.get(&path)
    }

    pub(super) fn relays(&self) -> &BTreeMap<RelayId, RelayState> {
        &self.relays
    }

    /// Returns the records that must all be up for a path to be: its relay's, then its own.
    pub(super) fn health(&self, path: PathId) -> impl Iterator<Item = &Health> {
        let relay = self.relays.get(&path.relay).map(|relay| &relay.health);
        relay.into_iter().chain(self.state(path).map(|state| &state.health))
    }

    pub(super) fn is_up(&self, path: PathId) -> bool {
        self.health(path).all(Health::is_up)
    }

    pub(super) fn round_trip(&self, path: PathId) -> RoundTrip {
        self.state(path).map(|state| state.round_trip).unwrap_or_default()
    }

    /// Returns a path's round trip, or another path's if its own has not been measured.
    pub(super) fn expected_round_trip(&self, path: PathId) -> RoundTrip {
        let own = self.round_trip(path);
        if own.smoothed().is_some() { own } else { self.last_measured }
    }

    /// Returns the time limit of the path that was measured last.
    pub(super) fn time_limit(&self) -> Duration {
        self.last_measured.time_limit()
    }

    /// Returns how long a probe may take. The first ones include connecting, on an unknown link.
    pub(super) fn probe_time_limit(&self, path: PathId, now: Instant) -> Duration {
        let is_connected = self.responding_since.is_some() && self.pace(now) != Pace::Idle;
        if is_connected { self.expected_round_trip(path).time_limit() } else { MAX_TIME_LIMIT }
    }

    /// Returns whether a request that was sent at `sent_at` should have had its reply by now.
    pub(super) fn is_overdue(&self, path: PathId, sent_at: Instant, now: Instant) -> bool {
        let patience = self.expected_round_trip(path).patience();
        self.responding_since.is_some_and(|since| now >= since.max(sent_at) + patience)
    }

    /// Returns whether a path is down, or is late with a probe, which takes no recursion.
    pub(super) fn is_suspect(&self, path: PathId, now: Instant) -> bool {
        let probed_at = self.state(path).and_then(|state| state.probed_at);
        let is_late = |sent| now > sent + self.expected_round_trip(path).patience();
        !self.is_up(path) || probed_at.is_some_and(is_late)
    }

    pub(super) fn is_being_probed(&self, path: PathId) -> bool {
        self.state(path).is_some_and(|state| state.in_doubt || state.probed_at.is_some())
    }

    pub(super) fn is_relay_up(&self, relay: RelayId) -> bool {
        self.relays.get(&relay).is_some_and(|relay| relay.health.is_up())
    }

    /// Returns whether a path is up and has a probe due or in flight, which is not late yet.
    pub(super) fn expects_probe_result(&self, path: PathId, timer: &mut Timer) -> bool {
        self.is_up(path)
            && self.state(path).is_some_and(|state| match state.probed_at {
                Some(sent) => !timer.is_due(sent + self.expected_round_trip(path).patience()),
                None => state.in_doubt,
            })
    }

    /// Returns whether an exchange that was sent after `moment` has succeeded on this path.
    pub(super) fn has_worked_since(&self, path: PathId, moment: Instant) -> bool {
        self.state(path).and_then(|state| state.worked_at).is_some_and(|sent| sent > moment)
    }

    /// Asks for a probe, unless one is in flight. Returns whether that is news.
    pub(super) fn doubt(&mut self, path: PathId) -> bool {
        let Some(state) = self.states.get_mut(&path) else { return false };
        let is_news = !state.in_doubt && state.probed_at.is_none();
        state.in_doubt |= is_news;
        is_news
    }

    /// Asks for a probe of every path to a target.
    pub(super) fn doubt_target(&mut self, target: TargetId) {
        for (_, state) in self.states.iter_mut().filter(|(path, _)| path.target == target) {
            state.in_doubt = true;
        }
    }

    /// Gives a fresh start to the paths that were down only for a key which has been replaced.
    pub(super) fn forgive_rejections(&mut self, is_replaced: impl Fn(PathId) -> bool) {
        for (path, state) in &mut self.states {
            if state.health.error() == Some(&AttemptError::KeyRejected) && is_replaced(*path) {
                state.health.succeed();
            }
        }
    }

    /// Records that a probe is no longer in flight, and returns its error as it should be taken.
    pub(super) fn end_probe(
        &mut self,
        path: PathId,
        error: Option<&AttemptError>,
    ) -> Option<AttemptError> {
        let state = self.states.get_mut(&path)?;
        state.probed_at = None;
        if !error.is_some_and(AttemptError::is_bare_bad_gateway) {
            state.bad_gateways = 0;
            return error.cloned();
        }
        state.bad_gateways += 1;
        if state.bad_gateways < BAD_GATEWAYS_PER_REJECTION {
            return error.cloned();
        }
        state.bad_gateways = 0;
        Some(AttemptError::KeyRejected)
    }

    /// Records that a relay has responded. Returns whether it was down.
    pub(super) fn relay_responded(&mut self, relay: RelayId) -> bool {
        self.relays.get_mut(&relay).and_then(|relay| relay.health.succeed()).is_some()
    }

    /// Records that a relay could not be used. Returns whether it was up.
    pub(super) fn relay_failed(
        &mut self,
        relay: RelayId,
        error: AttemptError,
        now: Instant,
    ) -> bool {
        let Some(relay) = self.relays.get_mut(&relay) else { return false };
        let was_up = relay.health.fail(error, now);
        relay.in_doubt |= was_up;
        was_up
    }

    /// Records the time that a reply took. A probe's time holds no work of the target's.
    pub(super) fn measure(&mut self, path: PathId, time: Duration, is_probe: bool) {
        let Some(PathState { round_trip, .. }) = self.states.get_mut(&path) else { return };
        match is_probe {
            true => round_trip.record_probe(time),
            false => round_trip.record_query(time),
        }
        self.last_measured = *round_trip;
    }

    /// Records an exchange that brought a reply.
    pub(super) fn succeed(
        &mut self,
        path: PathId,
        sent_at: Instant,
        now: Instant,
        rng: &mut StdRng,
    ) -> Option<Notice> {
        self.responding_since.get_or_insert(now);
        let relay_was_down = self.relay_responded(path.relay);
        self.relays.get_mut(&path.relay)?.keep_warm_at = now + rng.random_range(KEEP_WARM);
        let state = self.states.get_mut(&path)?;
        state.worked_at = state.worked_at.max(Some(sent_at));
        let ended = state.health.succeed();
        let was_down = ended.is_some_and(|error| error != AttemptError::KeyRejected);
        (relay_was_down || was_down).then_some(Notice::PathUp(path))
    }

    /// Records an exchange that failed, against the relay or against the path.
    pub(super) fn fail(
        &mut self,
        path: PathId,
        error: AttemptError,
        now: Instant,
    ) -> Option<Notice> {
        if error.blames_first_relay() {
            let was_up = self.relay_failed(path.relay, error.clone(), now);
            return was_up.then_some(Notice::PathDown(path, error));
        }
        if error.came_through_relay() {
            self.responding_since.get_or_insert(now);
            self.relay_responded(path.relay);
        }
        let state = self.states.get_mut(&path)?;
        let was_up = state.health.fail(error.clone(), now);
        // One name may have caused the failure, so a probe follows at once.
        state.in_doubt |= was_up;
        // Every key rotation causes a rejection, which is not worth a warning.
        (was_up && error != AttemptError::KeyRejected).then_some(Notice::PathDown(path, error))
    }

    /// Returns the paths to probe now, and counts their probes as in flight.
    ///
    /// Queries wait for the `wanted` targets, so the paths to those are retried sooner.
    pub(super) fn start_probes(
        &mut self,
        has_key: impl Fn(PathId) -> bool,
        wanted: &BTreeSet<TargetId>,
        timer: &mut Timer,
        rng: &mut StdRng,
    ) -> Vec<PathId> {
        let pace = self.pace(timer.now);
        let mut started = Vec::new();
        for (id, relay) in &mut self.relays {
            let through = self.states.iter().filter(|(path, _)| path.relay == *id);
            let in_flight: Vec<_> = through.clone().filter_map(|(_, s)| s.probed_at).collect();
            let idle = through.filter(|(path, state)| state.probed_at.is_none() && has_key(**path));
            let idle: Vec<_> = idle.map(|(path, state)| (*path, state)).collect();
            if idle.is_empty() || in_flight.len() >= MAX_PROBES_PER_RELAY {
                continue;
            }
            let mut due = Vec::new();
            if relay.health.is_up() {
                due = due_paths(&idle, wanted, pace, timer);
                due.truncate(MAX_PROBES_PER_RELAY - in_flight.len());
            }
            let is_wanted = idle.iter().any(|(path, _)| wanted.contains(&path.target));
            let pace = pace.urgent_if(is_wanted);
            let probe_at = relay.probe_at(pace, &in_flight, timer.now);
            if due.is_empty() && probe_at.is_some_and(|at| timer.is_due(at)) {
                due.extend(likeliest(&idle, rng));
            }
            if !due.is_empty() {
                relay.in_doubt = false;
                relay.keep_warm_at = timer.now + rng.random_range(KEEP_WARM);
                if let Some(next) = relay.probe_at(pace, &[timer.now], timer.now) {
                    timer.is_due(next);
                }
            }
            started.append(&mut due);
        }
        for path in &started {
            if let Some(state) = self.states.get_mut(path) {
                state.in_doubt = false;
                state.probed_at = Some(timer.now);
            }
        }
        started
    }
}

impl RelayState {
    /// Returns when the relay itself is due for a probe, given the probes that are in flight.
    fn probe_at(&self, pace: Pace, in_flight: &[Instant], now: Instant) -> Option<Instant> {
        match self.health.retry_at(pace) {
            None => (pace != Pace::Idle).then_some(self.keep_warm_at),
            Some(_) if self.in_doubt => Some(now),
            Some(retry_at) => {
                in_flight.iter().map(|sent| *sent + PARALLEL_PROBE_DELAY).chain([retry_at]).max()
            }
        }
    }
}

/// Returns the paths that are in doubt or due for a retry, the longest overdue first.
fn due_paths(
    idle: &[(PathId, &PathState)],
    wanted: &BTreeSet<TargetId>,
    pace: Pace,
    timer: &mut Timer,
) -> Vec<PathId> {
    let mut due = Vec::new();
    for (path, state) in idle {
        let retry_at = state.health.retry_at(pace.urgent_if(wanted.contains(&path.target)));
        if state.in_doubt || retry_at.is_some_and(|at| timer.is_due(at)) {
            due.push((retry_at, *path));
        }
    }
    due.sort_unstable();
    due.into_iter().map(|(_, path)| path).collect()
}

/// Returns a random path, one that is up if there is any.
fn likeliest(idle: &[(PathId, &PathState)], rng: &mut StdRng) -> Option<PathId> {
    let up = idle.iter().filter(|(_, state)| state.health.is_up()).choose(rng);
    up.or_else(|| idle.iter().choose(rng)).map(|(path, _)| *path)
}
