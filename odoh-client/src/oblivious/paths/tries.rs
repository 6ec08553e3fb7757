//! When one query starts its next try, on which route, and when it gives up.

use std::sync::Arc;
use std::time::Duration;

use rand::seq::IndexedRandom;
use tokio::time::Instant;

use super::health::Standing;
use super::path::{Route, Routes};
use crate::config::Selection;

/// Tries that are in flight together, on routes that still answer probes. So a slow zone does not
/// spread its name to every target.
const PARALLEL_TRIES: usize = 3;
/// Failed tries after which a query pauses, and gives up unless the outage has only just begun.
const TRIES_PER_ROUND: usize = 4;
const ROUND_PAUSE: Duration = Duration::from_millis(200);
/// Before the same route is tried beside itself, which helps only over a new HTTP/1.1 connection.
const SAME_ROUTE_PATIENCE: Duration = Duration::from_millis(2_500);

pub(crate) struct Tries {
    selection: Selection,
    began: Instant,
    /// When the next try is due.
    pub(crate) next_start: Instant,
    started: Vec<Arc<Route>>,
    in_flight: Vec<Arc<Route>>,
}

fn count(routes: &[Arc<Route>], route: &Arc<Route>) -> usize {
    routes.iter().filter(|other| Arc::ptr_eq(other, route)).count()
}

impl Tries {
    pub(crate) fn new(selection: Selection) -> Self {
        let (began, started, in_flight) = (Instant::now(), Vec::new(), Vec::new());
        Self { selection, began, next_start: began, started, in_flight }
    }

    pub(crate) fn has_started(&self) -> bool {
        !self.started.is_empty()
    }

    /// The route for a new try, if one is due. The tries that it overtakes get their routes probed.
    pub(crate) fn start_next(&mut self, routes: &Routes) -> Option<Arc<Route>> {
        let now = Instant::now();
        if self.next_start > now {
            return None;
        }
        self.in_flight.iter().for_each(|slow| slow.health.doubt());
        let route = self.best(routes).filter(|route| self.has_room_for(route));
        self.next_start = now + route.as_ref().map_or(ROUND_PAUSE, |route| route.health.patience());
        self.started.extend(route.clone());
        self.in_flight.extend(route.clone());
        route
    }

    fn has_room_for(&self, route: &Arc<Route>) -> bool {
        let beside_itself = usize::from(self.began.elapsed() >= SAME_ROUTE_PATIENCE);
        let hopeful = self.in_flight.iter().filter(|slow| !slow.health.is_suspect());
        count(&self.in_flight, route) <= beside_itself && hopeful.count() < PARALLEL_TRIES
    }

    /// Takes note of a failed try, and says whether there is reason to go on.
    pub(crate) fn survives_failure(&mut self, route: &Arc<Route>, routes: &Routes) -> bool {
        if let Some(index) = self.in_flight.iter().position(|other| Arc::ptr_eq(other, route)) {
            self.in_flight.remove(index);
        }
        let failures = self.started.len() - self.in_flight.len();
        let ends_round = failures.is_multiple_of(routes.all.len().clamp(1, TRIES_PER_ROUND));
        let is_untried = |route: &Arc<Route>| {
            route.standing() == Standing::Up && count(&self.started, route) == 0
        };
        let pauses = ends_round && !routes.all.iter().any(is_untried);
        self.next_start = Instant::now() + if pauses { ROUND_PAUSE } else { Duration::ZERO };
        let is_outage = routes.all.iter().all(|route| route.standing() == Standing::Down);
        !(ends_round && is_outage && self.in_flight.is_empty())
    }

    /// A route that is down is still better than none. A disputed key may mark its user, so it is
    /// used only when every other route is down or has failed, never just because one is slow.
    fn best(&self, routes: &Routes) -> Option<Arc<Route>> {
        let has_failed = |route| count(&self.started, route) > count(&self.in_flight, route);
        let is_sound =
            |route: &Arc<Route>| route.standing() == Standing::Up && !route.is_disputed();
        let may_be_disputed = !routes.all.iter().any(|route| is_sound(route) && !has_failed(route));
        let rank = |route: &Arc<Route>| {
            let same_relay =
                self.started.iter().any(|other| Arc::ptr_eq(&other.first, &route.first));
            let same_target = self
                .started
                .iter()
                .any(|other| Arc::ptr_eq(&other.destination, &route.destination));
            let condition = (route.standing(), route.is_disputed(), route.health.is_suspect());
            (count(&self.started, route), condition, same_relay, same_target)
        };
        let eligible = routes.all.iter().filter(|route| may_be_disputed || !route.is_disputed());
        let mut ranked: Vec<_> = eligible.map(|route| (rank(route), route)).collect();
        let best = ranked.iter().map(|(rank, _)| *rank).min()?;
        ranked.retain(|(rank, _)| *rank == best);
        let chosen = match self.selection {
            Selection::Random => ranked.choose(&mut rand::rng()),
            Selection::InOrder => ranked.first(),
        };
        chosen.map(|(_, route)| Arc::clone(route))
    }
}
