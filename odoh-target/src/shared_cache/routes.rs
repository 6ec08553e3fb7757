//! Says which link serves a key.

use std::collections::HashMap;
use std::sync::Arc;

use odoh_transport::Authority;
use redis::cluster_routing::Slot;

use super::link::Link;
use super::topology::{ALL_SLOTS, Shard};

/// The links to a store's primaries.
#[derive(Default)]
pub(super) enum Routes {
    #[default]
    None,
    /// One primary has every key.
    All(Arc<Link>),
    /// A cluster's slots. Those of a primary without a link are missing.
    BySlot(HashMap<Slot, Arc<Link>>),
}

impl Routes {
    pub(super) fn new(shards: &[Shard], link_to: impl Fn(&Authority) -> Option<Arc<Link>>) -> Self {
        if let [only] = shards
            && only.slots == ALL_SLOTS
        {
            return link_to(&only.primary).map_or(Self::None, Self::All);
        }
        let mut by_slot = HashMap::new();
        for shard in shards {
            let Some(link) = link_to(&shard.primary) else { continue };
            let slots = shard.slots.clone().filter_map(Slot::new);
            by_slot.extend(slots.map(|slot| (slot, link.clone())));
        }
        Self::BySlot(by_slot)
    }

    pub(super) fn link_for(&self, key: &str) -> Option<&Arc<Link>> {
        match self {
            Self::None => None,
            Self::All(link) => Some(link),
            Self::BySlot(links) => links.get(&Slot::for_key(key)),
        }
    }

    /// Returns each link once.
    pub(super) fn links(&self) -> Vec<Arc<Link>> {
        match self {
            Self::None => Vec::new(),
            Self::All(link) => vec![link.clone()],
            Self::BySlot(links) => {
                let distinct: HashMap<_, _> =
                    links.values().map(|link| (Arc::as_ptr(link), link)).collect();
                distinct.into_values().cloned().collect()
            }
        }
    }
}
