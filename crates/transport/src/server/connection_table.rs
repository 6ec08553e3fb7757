//! The open connections. When there is no room for a new one, the one that has gone longest without
//! a request makes way, so that idle and trickling peers cannot shut anyone out.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub(super) struct Roster {
    seats: Mutex<HashMap<u64, Arc<Occupant>>>,
    /// Counts arrivals and requests, to put them in order.
    ticks: AtomicU64,
}

struct Occupant {
    last_used: AtomicU64,
    evicted: Notify,
}

/// One connection's place, given back on drop.
pub(super) struct Seat {
    roster: Arc<Roster>,
    number: u64,
    occupant: Arc<Occupant>,
}

impl Roster {
    pub(super) fn seat(self: &Arc<Self>, limit: usize) -> Seat {
        let (number, mut seats) = (self.ticks.fetch_add(1, Relaxed), self.seats.lock());
        if seats.len() >= limit {
            let idlest = seats.iter().min_by_key(|(_, occupant)| occupant.last_used.load(Relaxed));
            let idlest = idlest.map(|(number, _)| *number).and_then(|number| seats.remove(&number));
            idlest.inspect(|occupant| occupant.evicted.notify_one());
        }
        let occupant = Arc::new(Occupant { last_used: number.into(), evicted: Notify::new() });
        seats.insert(number, occupant.clone());
        Seat { roster: self.clone(), number, occupant }
    }
}

impl Seat {
    pub(super) fn note_request(&self) {
        self.occupant.last_used.store(self.roster.ticks.fetch_add(1, Relaxed), Relaxed);
    }

    pub(super) async fn evicted(&self) {
        self.occupant.evicted.notified().await;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.roster.seats.lock().remove(&self.number);
    }
}
