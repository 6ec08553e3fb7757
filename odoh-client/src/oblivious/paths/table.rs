//! The relays, targets and paths behind the state machine's IDs.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::pairing;
use super::path::{Hop, Path};
use crate::config::Privacy;
use crate::oblivious::machine::{PathId, RelayId, TargetId};
use crate::servers::endpoint::{Directory, Relay, Target};

/// Every path that the configuration and the server lists allow, with their relays and targets.
#[derive(Default)]
pub(crate) struct PathTable {
    /// The relays, in order of preference.
    pub(crate) hops: Vec<Arc<Hop>>,
    /// The targets, in order of preference.
    pub(crate) targets: Vec<(TargetId, Target)>,
    /// The paths' IDs, in order of preference.
    pub(crate) order: Vec<PathId>,
    paths: BTreeMap<PathId, Arc<Path>>,
    /// The last number that went into an ID. None is used twice.
    last_id: u32,
}

impl PathTable {
    /// Builds the table for a new directory. Whatever is also in `self` keeps its ID, and with that
    /// its health and its keys.
    pub(crate) fn rebuilt(&self, directory: Directory, privacy: &Privacy) -> Self {
        let chains = pairing::chains(&directory, privacy);
        let mut next = Self { last_id: self.last_id, ..Self::default() };
        for relay in directory.relays {
            let hop = match self.known_hop(&relay) {
                Some(known) if known.relay.has_settings_of(&relay) => known,
                known => {
                    let id = known.map_or_else(|| RelayId(next.new_id()), |known| known.id);
                    Arc::new(Hop { id, relay, prefers_websocket: false.into() })
                }
            };
            next.hops.push(hop);
        }
        for target in directory.targets {
            let id = self.known_target(&target).unwrap_or_else(|| TargetId(next.new_id()));
            next.targets.push((id, target));
        }
        for (relays, target) in chains {
            let mut hops: Vec<_> =
                relays.into_iter().map(|index| next.hops[index].clone()).collect();
            let (target_id, target) = next.targets[target].clone();
            let path = match self.known_path(&hops, target_id) {
                Some(known) if known.hops().zip(&hops).all(|(a, b)| Arc::ptr_eq(a, b)) => known,
                known => {
                    let first = hops.remove(0);
                    let chain = known.map_or_else(|| next.new_id(), |known| known.id.chain);
                    let id = PathId { relay: first.id, target: target_id, chain };
                    Arc::new(Path::new(id, first, hops, target))
                }
            };
            next.order.push(path.id);
            next.paths.insert(path.id, path);
        }
        next
    }

    fn new_id(&mut self) -> u32 {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id
    }

    fn known_hop(&self, relay: &Relay) -> Option<Arc<Hop>> {
        self.hops.iter().find(|hop| hop.relay.party.location == relay.party.location).cloned()
    }

    fn known_target(&self, target: &Target) -> Option<TargetId> {
        let is_same =
            |old: &Target| old.party.location == target.party.location && old.suite == target.suite;
        self.targets.iter().find(|(_, old)| is_same(old)).map(|(id, _)| *id)
    }

    fn known_path(&self, hops: &[Arc<Hop>], target: TargetId) -> Option<Arc<Path>> {
        let has_hops =
            |path: &Path| path.hops().map(|hop| hop.id).eq(hops.iter().map(|hop| hop.id));
        self.paths.values().find(|path| path.id.target == target && has_hops(path)).cloned()
    }

    pub(crate) fn path(&self, id: PathId) -> Option<&Arc<Path>> {
        self.paths.get(&id)
    }

    /// Returns the paths from `relay` to `target`. There are several only with chains of relays.
    pub(crate) fn between(
        &self,
        relay: RelayId,
        target: TargetId,
    ) -> impl Iterator<Item = &Arc<Path>> {
        self.paths.values().filter(move |path| path.id.relay == relay && path.id.target == target)
    }

    pub(crate) fn hop(&self, id: RelayId) -> Option<&Arc<Hop>> {
        self.hops.iter().find(|hop| hop.id == id)
    }

    pub(crate) fn target(&self, id: TargetId) -> Option<&Target> {
        self.targets.iter().find(|(known, _)| *known == id).map(|(_, target)| target)
    }
}
