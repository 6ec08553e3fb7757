//! A concurrent map whose entries expire, and whose size is bounded in bytes.

use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tokio::time::Instant;

use crate::Clock;

/// An estimate of the bytes that the map and the allocator add to each entry.
const ENTRY_OVERHEAD: usize = 128;

/// A guess at an entry's average size in bytes, used only to size the map's tables.
const TYPICAL_ENTRY: u64 = 512;

pub(crate) struct TtlCache<K, V> {
    entries: Cache<K, Entry<V>, ByBytes>,
    clock: Arc<dyn Clock>,
}

#[derive(Clone)]
struct Entry<V> {
    value: V,
    expires: Instant,
    bytes: u64,
}

#[derive(Clone)]
struct ByBytes;

impl<K, V> Weighter<K, Entry<V>> for ByBytes {
    fn weight(&self, _: &K, entry: &Entry<V>) -> u64 {
        entry.bytes
    }
}

impl<K: Eq + Hash, V: Clone> TtlCache<K, V> {
    pub(crate) fn new(bytes: u64, clock: Arc<dyn Clock>) -> Self {
        let entries = Cache::with_weighter((bytes / TYPICAL_ENTRY).max(1) as usize, bytes, ByBytes);
        Self { entries, clock }
    }

    /// Returns an unexpired value and its remaining TTL, rounded down to whole seconds.
    pub(crate) fn get(&self, key: &K) -> Option<(V, u32)> {
        let entry = self.entries.get(key)?;
        let left = entry.expires.saturating_duration_since(self.clock.now());
        (!left.is_zero()).then_some((entry.value, left.as_secs() as u32))
    }

    /// Stores a value for `ttl` seconds. A TTL of 0 only removes the old entry. `heap_bytes` is the
    /// memory that the key and value own beyond their inline size.
    pub(crate) fn insert(&self, key: K, value: V, ttl: u32, heap_bytes: usize) {
        if ttl == 0 {
            return self.remove(&key);
        }
        let expires = self.clock.now() + Duration::from_secs(ttl.into());
        let bytes = (size_of::<(K, Entry<V>)>() + ENTRY_OVERHEAD + heap_bytes) as u64;
        self.entries.insert(key, Entry { value, expires, bytes });
    }

    /// Stores a value like [`insert`](Self::insert), unless the key already has one.
    pub(crate) fn insert_if_absent(&self, key: K, value: V, ttl: u32, heap_bytes: usize) {
        if self.get(&key).is_none() {
            self.insert(key, value, ttl, heap_bytes);
        }
    }

    /// Returns each entry that has at least a second left, with its remaining TTL.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (K, V, u32)>
    where
        K: Clone,
    {
        self.entries.iter().filter_map(|(key, entry)| {
            let left = entry.expires.saturating_duration_since(self.clock.now()).as_secs() as u32;
            (left > 0).then_some((key, entry.value, left))
        })
    }

    pub(crate) fn remove(&self, key: &K) {
        if self.entries.contains_key(key) {
            self.entries.remove(key);
        }
    }

    /// Removes each entry for which `is_unwanted` returns true.
    pub(crate) fn remove_if(&self, is_unwanted: impl Fn(&K, &V) -> bool) {
        self.entries.retain(|key, entry| !is_unwanted(key, &entry.value));
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.entries.weight()
    }
}
