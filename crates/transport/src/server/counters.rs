//! Counts resources in use, in total and by source, without a lock that all requests share.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::rate::source_of;

/// The number of separately locked tables. It exceeds most machines' cores, so contention is rare.
const SHARDS: usize = 64;

/// The counts of some of the sources. A source with a count of zero has no entry.
type Shard = Arc<Mutex<HashMap<IpAddr, usize>>>;

/// Counts the units of one resource that are in use, such as connections or requests.
///
/// The total and the counts by source are independent: a caller that wants both acquires both.
pub(super) struct UsageCounter {
    total: Arc<AtomicUsize>,
    by_source: [Shard; SHARDS],
}

/// One unit of a [`UsageCounter`], which is released on drop.
pub(super) enum Slot {
    Total(Arc<AtomicUsize>),
    Source { shard: Shard, source: IpAddr },
}

impl Default for UsageCounter {
    fn default() -> Self {
        Self { total: Arc::default(), by_source: std::array::from_fn(|_| Shard::default()) }
    }
}

impl UsageCounter {
    /// Adds one to the total, unless it has reached `limit`.
    pub(super) fn acquire(&self, limit: usize) -> Option<Slot> {
        let increment = |count| if count < limit { Some(count + 1) } else { None };
        self.total.fetch_update(Relaxed, Relaxed, increment).ok()?;
        Some(Slot::Total(self.total.clone()))
    }

    /// Adds one to the count of the source that `address` belongs to, unless it has reached `limit`.
    pub(super) fn acquire_for(&self, address: IpAddr, limit: usize) -> Option<Slot> {
        let source = source_of(address);
        // A cheap hash is enough here, because it only spreads the sources over the locks.
        let hash = match source {
            IpAddr::V4(address) => address.octets()[3],
            IpAddr::V6(subnet) => subnet.octets().into_iter().fold(0, u8::wrapping_add),
        };
        let shard = &self.by_source[usize::from(hash) % SHARDS];
        let mut counts = shard.lock();
        if counts.get(&source).copied().unwrap_or(0) >= limit {
            return None;
        }
        *counts.entry(source).or_default() += 1;
        Some(Slot::Source { shard: shard.clone(), source })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        match self {
            Self::Total(total) => {
                total.fetch_sub(1, Relaxed);
            }
            Self::Source { shard, source } => {
                let mut counts = shard.lock();
                match counts.get_mut(source) {
                    Some(count) if *count > 1 => *count -= 1,
                    // The address is forgotten with its last slot, which also bounds the table.
                    _ => {
                        counts.remove(source);
                    }
                }
            }
        }
    }
}
