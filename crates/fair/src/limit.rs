//! [`FairLimit`], and the [`Lease`] on one of its units.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use crate::eviction::Eviction;
use crate::holder::Holder;
use crate::ledger::{Ledger, UnitId};

/// One unit in this many is handed out without a record of its holder, and is never evicted. Under
/// ordinary load, a lease therefore costs no lock and no allocation.
const UNRECORDED_PART: usize = 8;

/// How long a waiting newcomer hopes for a free unit before it evicts one. A burst of quick work
/// clears in that time.
const PATIENCE: Duration = Duration::from_millis(100);

/// A limit on some resource that many holders share. Each call names the number of units, so that
/// it can change at any time.
pub struct FairLimit(Arc<Shared>);

struct Shared {
    evict_after: Duration,
    unrecorded: AtomicUsize,
    ledger: Mutex<Ledger>,
    released: Notify,
}

/// One unit of a [`FairLimit`], which is released on drop.
///
/// An evicted unit goes to the newcomer at once, so its holder must watch for that and end its
/// work.
pub struct Lease {
    shared: Arc<Shared>,
    /// The box keeps the many unrecorded leases small.
    record: Option<Box<Record>>,
}

struct Record {
    id: UnitId,
    eviction: Eviction,
}

/// A holder's wish for a unit, which counts toward its share until it is granted or dropped.
struct Request<'a> {
    shared: &'a Arc<Shared>,
    holder: Holder,
}

impl FairLimit {
    /// Creates a limit with no unit in use.
    ///
    /// A larger holder always gives way to a newcomer. An equal one, or the newcomer itself, gives
    /// up a unit only from the age of `evict_after`, so that slow work cannot shut out quick work.
    pub fn new(evict_after: Duration) -> Self {
        Self(Arc::new(Shared {
            evict_after,
            unrecorded: AtomicUsize::new(0),
            ledger: Mutex::default(),
            released: Notify::new(),
        }))
    }

    /// Takes one of `limit` units for `holder`. Returns `None` if all are in use and nobody has to
    /// give way.
    pub fn acquire(&self, holder: Holder, limit: usize) -> Option<Lease> {
        self.take_unrecorded(limit)
            .or_else(|| Request::new(&self.0, holder).take(limit, &Eviction::default(), true))
    }

    /// Takes a unit as [`acquire`](Self::acquire) does. If it is evicted, `eviction` is signalled.
    pub fn acquire_with(&self, holder: Holder, limit: usize, eviction: &Eviction) -> Option<Lease> {
        self.take_unrecorded(limit)
            .or_else(|| Request::new(&self.0, holder).take(limit, eviction, true))
    }

    /// Takes a unit if one is free, and evicts nobody.
    pub fn acquire_free(&self, holder: Holder, limit: usize) -> Option<Lease> {
        self.take_unrecorded(limit)
            .or_else(|| Request::new(&self.0, holder).take(limit, &Eviction::default(), false))
    }

    /// Waits for a unit, and evicts one only after 100 ms. The caller applies a timeout.
    pub async fn wait_for_unit(&self, holder: Holder, limit: usize) -> Lease {
        let request = Request::new(&self.0, holder);
        let eviction = Eviction::default();
        let started = Instant::now();
        loop {
            let may_evict = started.elapsed() >= PATIENCE;
            let lease =
                self.take_unrecorded(limit).or_else(|| request.take(limit, &eviction, may_evict));
            if let Some(lease) = lease {
                return lease;
            }
            let _ = timeout(PATIENCE, self.0.released.notified()).await;
        }
    }

    /// Returns whether any unit is in use.
    pub fn is_in_use(&self) -> bool {
        self.0.unrecorded.load(Relaxed) > 0 || self.0.ledger.lock().len() > 0
    }

    fn take_unrecorded(&self, limit: usize) -> Option<Lease> {
        let increment = |count| (count < limit / UNRECORDED_PART).then(|| count + 1);
        self.0.unrecorded.fetch_update(Relaxed, Relaxed, increment).ok()?;
        Some(Lease { shared: self.0.clone(), record: None })
    }
}

impl<'a> Request<'a> {
    fn new(shared: &'a Arc<Shared>, holder: Holder) -> Self {
        shared.ledger.lock().ask(holder);
        Self { shared, holder }
    }

    /// Takes a free unit, or else one from a holder that has to give way.
    fn take(&self, limit: usize, eviction: &Eviction, may_evict: bool) -> Option<Lease> {
        let now = Instant::now();
        let mut ledger = self.shared.ledger.lock();
        if ledger.len() >= limit - limit / UNRECORDED_PART {
            if !may_evict {
                return None;
            }
            let victim = ledger.victim(self.holder, self.shared.evict_after, now)?;
            ledger.release(victim)?.signal();
        }
        // The unit gets a demand of its own, as this request's ends when it is dropped.
        ledger.ask(self.holder);
        let id = ledger.grant(self.holder, eviction.clone(), now);
        let record = Record { id, eviction: eviction.clone() };
        Some(Lease { shared: self.shared.clone(), record: Some(record.into()) })
    }
}

impl Drop for Request<'_> {
    fn drop(&mut self) {
        self.shared.ledger.lock().withdraw(self.holder);
    }
}

impl Lease {
    /// Returns the signal of the unit's eviction, or `None` if it cannot be evicted.
    pub fn eviction(&self) -> Option<&Eviction> {
        self.record.as_ref().map(|record| &record.eviction)
    }

    /// Completes once the unit has been evicted.
    pub async fn evicted(&self) {
        Eviction::until_signalled(self.eviction()).await;
    }

    /// Returns whether the unit has been evicted.
    pub fn is_evicted(&self) -> bool {
        self.eviction().is_some_and(Eviction::is_signalled)
    }

    /// Passes the unit to `holder` if that has a smaller share. Work that several holders need is
    /// then as safe from eviction as that of the lightest of them.
    pub fn pass_to_lighter(&mut self, holder: Holder) {
        let Some(record) = &mut self.record else { return };
        let mut ledger = self.shared.ledger.lock();
        if ledger.is_lighter(holder, record.id.holder)
            && let Some(eviction) = ledger.release(record.id)
        {
            ledger.ask(holder);
            record.id = ledger.grant(holder, eviction, Instant::now());
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        match &self.record {
            Some(record) => drop(self.shared.ledger.lock().release(record.id)),
            None => drop(self.shared.unrecorded.fetch_sub(1, Relaxed)),
        }
        self.shared.released.notify_one();
    }
}
