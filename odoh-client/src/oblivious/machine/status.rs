//! A snapshot of the machine, for the dashboard, the metrics and `doctor`.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::Machine;
use super::types::{KeySource, PathId, RelayId};
use crate::oblivious::error::AttemptError;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Condition {
    Untried,
    /// The latest exchange worked. The time is the median of the last few, with the target's work.
    Up(Duration),
    Down(AttemptError),
}

pub(crate) struct PathStatus {
    pub(crate) id: PathId,
    pub(crate) condition: Condition,
    pub(crate) key: Option<KeySource>,
}

pub(crate) struct Status {
    pub(crate) paths: Vec<PathStatus>,
    /// Whether each first relay's key tunnel can be reached, for those where that is known.
    pub(crate) has_tunnel: BTreeMap<RelayId, bool>,
    /// Some target has seen this machine's address.
    pub(crate) has_shown_address: bool,
    pub(crate) is_fetching_keys: bool,
}

impl Status {
    pub(crate) fn has_working_path(&self) -> bool {
        self.paths.iter().any(|path| matches!(path.condition, Condition::Up(_)))
    }

    pub(crate) fn is_every_path_down(&self) -> bool {
        self.paths.iter().all(|path| matches!(path.condition, Condition::Down(_)))
    }
}

impl Machine {
    pub(crate) fn status(&self, now: Instant) -> Status {
        let path = |id: &PathId| PathStatus {
            id: *id,
            condition: self.condition(*id, now),
            key: self.keys.for_diagnosis(*id, now).map(|key| key.source),
        };
        let relays = self.paths.relays().keys();
        Status {
            paths: self.paths.order.iter().map(path).collect(),
            has_tunnel: relays.filter_map(|id| Some((*id, self.keys.has_tunnel(*id)?))).collect(),
            has_shown_address: self.keys.has_shown_address(),
            is_fetching_keys: self.keys.is_fetching(),
        }
    }

    /// Returns how long an app should wait for an answer, or `None` if no path has been measured.
    pub(crate) fn time_limit(&self) -> Option<Duration> {
        let round_trips = self.paths.order.iter().map(|path| self.paths.round_trip(*path));
        let measured = round_trips.filter(|round_trip| round_trip.smoothed().is_some());
        measured.map(|round_trip| round_trip.time_limit()).max()
    }

    /// Returns the likeliest reason why a query has not been answered yet.
    pub(crate) fn reason_for_delay(&self, now: Instant) -> AttemptError {
        match self.paths.order.iter().any(|path| self.path_error(*path, now).is_none()) {
            true => AttemptError::Silent,
            false => self.obstacle(&self.paths.order, now),
        }
    }

    fn condition(&self, path: PathId, now: Instant) -> Condition {
        match self.path_error(path, now) {
            // A path that only waits for its next key has not failed.
            Some(AttemptError::Silent) if self.keys.expects_key(path.target) => {}
            Some(error) => return Condition::Down(error),
            None => {}
        }
        self.paths.round_trip(path).recent_median().map_or(Condition::Untried, Condition::Up)
    }
}
