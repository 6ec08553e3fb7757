//! The table of open connections.
//!
//! When the table is full, a new connection evicts the one that has gone longest without a request,
//! from the site that has the most. Neither idle and trickling peers nor heavy users can therefore
//! shut anyone out.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use odoh_fair::{Eviction, Site};
use parking_lot::Mutex;

use super::counters::decrement;

/// The connections from which a site gives way before the others. Below it, only idleness decides,
/// so that a busy relay's few connections do not give way to thousands of idle single ones.
const MANY_CONNECTIONS: usize = 16;

/// The open connections of one server, with the order in which they were last used.
#[derive(Default)]
pub(super) struct ConnectionTable {
    open: Mutex<Open>,
    /// A logical clock that advances with each new connection and each request.
    clock: AtomicU64,
}

#[derive(Default)]
struct Open {
    /// The connections by ID. An ID is the value of the clock when the connection arrived.
    entries: HashMap<u64, Arc<Entry>>,
    counts: HashMap<Site, usize>,
}

struct Entry {
    site: Site,
    /// The table's clock at the connection's latest request, or at its arrival.
    last_used: AtomicU64,
    eviction: Eviction,
}

/// Keeps a connection in the [`ConnectionTable`] until it is dropped or evicted.
pub(super) struct Registration {
    table: Arc<ConnectionTable>,
    id: u64,
    entry: Arc<Entry>,
}

impl ConnectionTable {
    /// Adds a connection from `site`. If there are already `limit`, another one is evicted.
    pub(super) fn register(self: &Arc<Self>, site: Site, limit: usize) -> Registration {
        let id = self.clock.fetch_add(1, Relaxed);
        let mut open = self.open.lock();
        if open.entries.len() >= limit
            && let Some(victim) = open.victim()
            && let Some(evicted) = open.remove(victim)
        {
            evicted.eviction.signal();
        }
        let entry = Arc::new(Entry { site, last_used: id.into(), eviction: Eviction::default() });
        open.entries.insert(id, entry.clone());
        *open.counts.entry(site).or_default() += 1;
        Registration { table: self.clone(), id, entry }
    }
}

impl Open {
    /// Returns the ID of the connection that gives way. It scans the table, so that a request needs
    /// no lock to record its use.
    fn victim(&self) -> Option<u64> {
        let largest = self
            .counts
            .iter()
            .filter(|(site, count)| !site.has_fewer_than(**count, MANY_CONNECTIONS))
            .max_by_key(|(site, count)| site.share(**count));
        let (&id, _) = self
            .entries
            .iter()
            .filter(|(_, entry)| largest.is_none_or(|(site, _)| *site == entry.site))
            .min_by_key(|(_, entry)| entry.last_used.load(Relaxed))?;
        Some(id)
    }

    fn remove(&mut self, id: u64) -> Option<Arc<Entry>> {
        let entry = self.entries.remove(&id)?;
        decrement(&mut self.counts, &entry.site);
        Some(entry)
    }
}

impl Registration {
    /// Marks the connection as the most recently used.
    pub(super) fn note_request(&self) {
        let now = self.table.clock.fetch_add(1, Relaxed);
        self.entry.last_used.store(now, Relaxed);
    }

    /// Returns the signal that closes the connection.
    pub(super) fn eviction(&self) -> &Eviction {
        &self.entry.eviction
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.table.open.lock().remove(self.id);
    }
}

#[cfg(test)]
mod tests {
    use odoh_fair::Holder;

    use super::*;

    #[test]
    fn a_site_with_many_connections_gives_way_before_an_idler_one_with_few() {
        let table = Arc::new(ConnectionTable::default());
        let connect = |last| table.register(Holder::of([192, 0, 2, last].into()).site(), 40);
        let light = connect(1);
        let heavy: Vec<_> = (0..200).map(|number| connect(2 + number % 2)).collect();
        assert!(!light.eviction().is_signalled());
        assert_eq!(heavy.iter().filter(|open| !open.eviction().is_signalled()).count(), 39);
    }
}
