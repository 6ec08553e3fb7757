//! Choosing among paths that are equally fit for a query.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::paths::Paths;
use super::types::PathId;
use crate::config::Selection;

/// Relays within a quarter and this much of the fastest count as equally fast. Sharing the load
/// among them keeps a second connection measured, and keeps jitter from deciding.
const SAME_SPEED_MARGIN: Duration = Duration::from_millis(5);

/// Picks one of `candidates`, which are in the order of the configuration.
pub(super) fn select(
    selection: Selection,
    candidates: &[PathId],
    paths: &Paths,
    rng: &mut StdRng,
) -> Option<PathId> {
    match selection {
        Selection::InOrder => candidates.first().copied(),
        Selection::Random => candidates.choose(rng).copied(),
        Selection::Balanced => balanced(candidates, paths, rng),
    }
}

/// Picks a target uniformly, so that none gains a larger share of the names by being fast. Relays
/// see no names, so the fastest one is taken.
fn balanced(candidates: &[PathId], paths: &Paths, rng: &mut StdRng) -> Option<PathId> {
    let targets: BTreeSet<_> = candidates.iter().map(|path| path.target).collect();
    let target = targets.into_iter().choose(rng)?;
    let to_target = candidates.iter().copied().filter(|path| path.target == target);
    let round_trip = |path| paths.round_trip(path).floor();
    let fastest = to_target.clone().filter_map(round_trip).min().unwrap_or_default();
    let limit = fastest + fastest / 4 + SAME_SPEED_MARGIN;
    // A path that has not been measured gets its chance.
    to_target.filter(|path| round_trip(*path).is_none_or(|time| time <= limit)).choose(rng)
}
