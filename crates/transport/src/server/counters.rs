//! Counts what each source has in use, without a lock that all requests share.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::Arc;

use odoh_fair::{Holder, Site};
use parking_lot::Mutex;

use crate::rate::SOURCES_PER_SITE;

/// The number of separately locked tables. It exceeds most machines' cores, so contention is rare.
const SHARDS: usize = 64;

/// The counts of some of the sites, and of their sources. A count of zero has no entry.
#[derive(Default)]
struct Shard {
    sources: HashMap<Holder, usize>,
    sites: HashMap<Site, usize>,
}

/// Counts the units of one resource that each source has in use, such as connections or requests.
pub(super) struct SourceCounter {
    shards: [Arc<Mutex<Shard>>; SHARDS],
    hasher: RandomState,
}

/// One unit of a [`SourceCounter`], which is released on drop.
pub(super) struct Slot {
    shard: Arc<Mutex<Shard>>,
    holder: Holder,
}

impl Default for SourceCounter {
    fn default() -> Self {
        Self { shards: std::array::from_fn(|_| Arc::default()), hasher: RandomState::new() }
    }
}

impl SourceCounter {
    /// Adds one to the count of `holder`, unless it has reached `limit`, or its IPv6 /48 has
    /// reached [`SOURCES_PER_SITE`] times that. A known relay has no limit of its own.
    pub(super) fn acquire(&self, holder: Holder, limit: usize) -> Option<Slot> {
        let limit = if holder.is_relay() { usize::MAX } else { limit };
        let shard = &self.shards[self.hasher.hash_one(holder.site()) as usize % SHARDS];
        let mut counts = shard.lock();
        let Shard { sources, sites } = &mut *counts;
        let source = sources.entry(holder);
        let held = if let Entry::Occupied(count) = &source { *count.get() } else { 0 };
        if held >= limit {
            return None;
        }
        if let Some(site) = holder.ipv6_site() {
            let count = sites.entry(site).or_default();
            if *count >= limit.saturating_mul(SOURCES_PER_SITE.get() as usize) {
                return None;
            }
            *count += 1;
        }
        *source.or_default() += 1;
        Some(Slot { shard: shard.clone(), holder })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut counts = self.shard.lock();
        decrement(&mut counts.sources, &self.holder);
        if let Some(site) = self.holder.ipv6_site() {
            decrement(&mut counts.sites, &site);
        }
    }
}

pub(super) fn decrement<K: Eq + Hash>(counts: &mut HashMap<K, usize>, key: &K) {
    match counts.get_mut(key) {
        Some(count) if *count > 1 => *count -= 1,
        // The address is forgotten with its last unit, which also bounds the table.
        _ => {
            counts.remove(key);
        }
    }
}
