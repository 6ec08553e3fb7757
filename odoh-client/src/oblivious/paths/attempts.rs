//! When one query starts its next attempt, on which path, and when it gives up.

use std::sync::Arc;
use std::time::Duration;

use rand::seq::IndexedRandom;
use tokio::time::Instant;

use super::health::Availability;
use super::path::{Path, Paths};
use crate::config::Selection;

/// The most attempts in flight together on paths that still answer probes, so that a slow zone does
/// not spread its name to every target.
const PARALLEL_ATTEMPTS: usize = 3;
/// Failed attempts after which a query pauses, and gives up unless the outage has only just begun.
const ATTEMPTS_PER_ROUND: usize = 4;
const ROUND_PAUSE: Duration = Duration::from_millis(200);
/// The wait before a second attempt on the same path, which helps only on a new HTTP/1.1
/// connection.
const SAME_PATH_HEDGE_DELAY: Duration = Duration::from_millis(2_500);

pub(crate) struct Attempts {
    selection: Selection,
    began: Instant,
    /// When the next attempt is due.
    pub(crate) next_start: Instant,
    started: Vec<Arc<Path>>,
    in_flight: Vec<Arc<Path>>,
}

fn count(paths: &[Arc<Path>], path: &Arc<Path>) -> usize {
    paths.iter().filter(|other| Arc::ptr_eq(other, path)).count()
}

impl Attempts {
    pub(crate) fn new(selection: Selection) -> Self {
        let began = Instant::now();
        let started = Vec::new();
        let in_flight = Vec::new();
        Self { selection, began, next_start: began, started, in_flight }
    }

    pub(crate) fn has_started(&self) -> bool {
        !self.started.is_empty()
    }

    /// Returns the path for a new attempt, if one is due. The paths of slow attempts get probed.
    pub(crate) fn start_next(&mut self, paths: &Paths) -> Option<Arc<Path>> {
        let now = Instant::now();
        if self.next_start > now {
            return None;
        }
        self.in_flight.iter().for_each(|slow| slow.health.doubt());
        let path = self.best(paths).filter(|path| self.has_room_for(path));
        self.next_start = now + path.as_ref().map_or(ROUND_PAUSE, |path| path.health.hedge_delay());
        self.started.extend(path.clone());
        self.in_flight.extend(path.clone());
        path
    }

    fn has_room_for(&self, path: &Arc<Path>) -> bool {
        let beside_itself = usize::from(self.began.elapsed() >= SAME_PATH_HEDGE_DELAY);
        let hopeful = self.in_flight.iter().filter(|slow| !slow.health.is_suspect());
        count(&self.in_flight, path) <= beside_itself && hopeful.count() < PARALLEL_ATTEMPTS
    }

    /// Records a failed attempt, and returns whether there is reason to go on.
    pub(crate) fn survives_failure(&mut self, path: &Arc<Path>, paths: &Paths) -> bool {
        if let Some(index) = self.in_flight.iter().position(|other| Arc::ptr_eq(other, path)) {
            self.in_flight.remove(index);
        }
        let failures = self.started.len() - self.in_flight.len();
        let ends_round = failures.is_multiple_of(paths.all.len().clamp(1, ATTEMPTS_PER_ROUND));
        let is_untried = |path: &Arc<Path>| {
            path.availability() == Availability::Up && count(&self.started, path) == 0
        };
        let pauses = ends_round && !paths.all.iter().any(is_untried);
        self.next_start = Instant::now() + if pauses { ROUND_PAUSE } else { Duration::ZERO };
        let is_outage = paths.all.iter().all(|path| path.availability() == Availability::Down);
        !(ends_round && is_outage && self.in_flight.is_empty())
    }

    /// A path that is down is still better than none. A disputed key may identify us, so it is
    /// used only when every other path is down or has failed, never just because one is slow.
    fn best(&self, paths: &Paths) -> Option<Arc<Path>> {
        let has_failed = |path| count(&self.started, path) > count(&self.in_flight, path);
        let is_preferred =
            |path: &Arc<Path>| path.availability() == Availability::Up && !path.is_disputed();
        let may_be_disputed = !paths.all.iter().any(|path| is_preferred(path) && !has_failed(path));
        let rank = |path: &Arc<Path>| {
            let same_relay =
                self.started.iter().any(|other| Arc::ptr_eq(&other.first, &path.first));
            let same_target =
                self.started.iter().any(|other| Arc::ptr_eq(&other.destination, &path.destination));
            let condition = (path.availability(), path.is_disputed(), path.health.is_suspect());
            (count(&self.started, path), condition, same_relay, same_target)
        };
        let eligible = paths.all.iter().filter(|path| may_be_disputed || !path.is_disputed());
        let mut ranked: Vec<_> = eligible.map(|path| (rank(path), path)).collect();
        let best = ranked.iter().map(|(rank, _)| *rank).min()?;
        ranked.retain(|(rank, _)| *rank == best);
        let chosen = match self.selection {
            Selection::Random => ranked.choose(&mut rand::rng()),
            Selection::InOrder => ranked.first(),
        };
        chosen.map(|(_, path)| Arc::clone(path))
    }
}
