//! The table of open connections.
//!
//! When the table is full, a new connection evicts the one that has gone longest without a request.
//! Idle and trickling peers therefore cannot shut anyone out.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// The open connections of one server, with the order in which they were last used.
#[derive(Default)]
pub(super) struct ConnectionTable {
    /// The connections by ID. An ID is the value of `clock` when the connection arrived.
    entries: Mutex<HashMap<u64, Arc<Entry>>>,
    /// A logical clock that advances with each new connection and each request.
    clock: AtomicU64,
}

struct Entry {
    /// The table's clock at the connection's latest request, or at its arrival.
    last_used: AtomicU64,
    evicted: Notify,
}

/// Keeps a connection in the [`ConnectionTable`] until it is dropped or evicted.
pub(super) struct Registration {
    table: Arc<ConnectionTable>,
    id: u64,
    entry: Arc<Entry>,
}

impl ConnectionTable {
    /// Adds a connection. If there are already `limit`, the least recently used one is evicted.
    pub(super) fn register(self: &Arc<Self>, limit: usize) -> Registration {
        let id = self.clock.fetch_add(1, Relaxed);
        let mut entries = self.entries.lock();
        // Eviction scans the table, so that a request needs no lock to record its use.
        if entries.len() >= limit
            && let Some((&idlest_id, idlest)) =
                entries.iter().min_by_key(|(_, entry)| entry.last_used.load(Relaxed))
        {
            idlest.evicted.notify_one();
            entries.remove(&idlest_id);
        }
        let entry = Arc::new(Entry { last_used: id.into(), evicted: Notify::new() });
        entries.insert(id, entry.clone());
        Registration { table: self.clone(), id, entry }
    }
}

impl Registration {
    /// Marks the connection as the most recently used.
    pub(super) fn note_request(&self) {
        let now = self.table.clock.fetch_add(1, Relaxed);
        self.entry.last_used.store(now, Relaxed);
    }

    /// Completes once the connection has been evicted.
    pub(super) async fn evicted(&self) {
        self.entry.evicted.notified().await;
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.table.entries.lock().remove(&self.id);
    }
}
