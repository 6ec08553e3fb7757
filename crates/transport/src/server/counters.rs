//! Counts things in use, in all and by source, with no lock that all requests share.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::rate::source;

/// More than most machines have cores.
const SHARDS: usize = 64;

type Shard = Arc<Mutex<HashMap<IpAddr, usize>>>;

pub(super) struct Tally {
    total: Arc<AtomicUsize>,
    by_source: [Shard; SHARDS],
}

/// One of the things, given back on drop.
pub(super) enum Place {
    OfAll(Arc<AtomicUsize>),
    OfSource(Shard, IpAddr),
}

impl Default for Tally {
    fn default() -> Self {
        Self { total: Arc::default(), by_source: std::array::from_fn(|_| Shard::default()) }
    }
}

impl Tally {
    pub(super) fn take(&self, limit: usize) -> Option<Place> {
        self.total
            .fetch_update(Relaxed, Relaxed, |count| (count < limit).then(|| count + 1))
            .ok()?;
        Some(Place::OfAll(self.total.clone()))
    }

    pub(super) fn take_for(&self, address: IpAddr, limit: usize) -> Option<Place> {
        let source = source(address);
        let number = match source {
            IpAddr::V4(address) => address.octets()[3],
            IpAddr::V6(subnet) => subnet.octets().into_iter().fold(0, u8::wrapping_add),
        };
        let shard = &self.by_source[usize::from(number) % SHARDS];
        let mut counts = shard.lock();
        (counts.get(&source).copied().unwrap_or(0) < limit).then(|| {
            *counts.entry(source).or_default() += 1;
            Place::OfSource(shard.clone(), source)
        })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        match self {
            Self::OfAll(total) => drop(total.fetch_sub(1, Relaxed)),
            Self::OfSource(shard, source) => {
                let mut counts = shard.lock();
                match counts.get_mut(source) {
                    Some(count @ 2..) => *count -= 1,
                    _ => drop(counts.remove(source)),
                }
            }
        }
    }
}
