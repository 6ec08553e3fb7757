//! Request coalescing: concurrent calls with the same key share one piece of work.
//!
//! The work runs as its own task, so when one caller gives up, it still finishes for the others.
//!
//! This crate is an internal part of the ODoH suite. Applications should use the `odoh` and
//! `odoh-client` crates.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tokio::time::Instant;

/// Bounds on the work and the waiting callers of a [`Merger`].
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The most pieces of work that may run at once.
    pub running: usize,
    /// The most callers that may wait for one piece of work.
    pub waiters_each: usize,
    /// The most callers that may wait in total.
    pub waiters: usize,
    /// The age from which work may be evicted, counted from its first caller.
    ///
    /// When `running` or `waiters` is reached, a new caller cancels the oldest work if it is at
    /// least this old. Slow work therefore cannot shut out quick work.
    pub evict_after: Duration,
}

impl Limits {
    /// Creates limits that leave the number of waiters unbounded, for callers whose number is
    /// bounded elsewhere.
    pub const fn running(running: usize, evict_after: Duration) -> Self {
        Self { running, waiters_each: usize::MAX, waiters: usize::MAX, evict_after }
    }
}

/// A limit was reached, or the work was cancelled before it finished, as when it is evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("too much work is in flight")]
pub struct Overloaded;

impl Overloaded {
    /// Returns whether `error` means that the process or the system has no file descriptor left.
    /// That is local overload, and no peer's fault.
    pub fn is_cause_of(error: &io::Error) -> bool {
        // WSAEMFILE on Windows, else ENFILE and EMFILE. `ErrorKind` has no variant for them.
        let codes: &[i32] = if cfg!(windows) { &[10_024] } else { &[23, 24] };
        error.raw_os_error().is_some_and(|code| codes.contains(&code))
    }
}

/// Runs at most one piece of work for each key, and gives its result to every caller with that key.
pub struct Merger<K, V> {
    limits: Limits,
    table: Arc<Mutex<Table<K, V>>>,
    /// Each [`Ticket`] holds a clone, so the reference count gives the number of waiters.
    waiting: Arc<()>,
}

/// The running jobs.
struct Table<K, V> {
    jobs: HashMap<K, Job<V>>,
    /// The key of each job by its serial number, and so oldest first.
    by_age: BTreeMap<u64, K>,
    next_serial: u64,
}

/// One running piece of work.
struct Job<V> {
    /// Tells this job from earlier and later ones with the same key.
    serial: u64,
    started: Instant,
    result: Outcome<V>,
}

/// A job's result, shared with its waiters. It is set to `None` if the job is cancelled.
type Outcome<V> = Arc<SetOnce<Option<V>>>;

/// Dropping an unfinished job cancels its task and wakes its waiters.
impl<V> Drop for Job<V> {
    fn drop(&mut self) {
        let _ = self.result.set(None);
    }
}

impl<K: Eq + Hash, V> Table<K, V> {
    fn remove(&mut self, serial: u64) -> Option<Job<V>> {
        self.jobs.remove(&self.by_age.remove(&serial)?)
    }

    /// Removes the oldest job, if it has run for at least `min_age`.
    fn evict_oldest(&mut self, min_age: Duration) -> Option<Job<V>> {
        let (_, key) = self.by_age.first_key_value()?;
        let oldest = self.jobs.get(key)?;
        if oldest.started.elapsed() < min_age {
            return None;
        }
        self.remove(oldest.serial)
    }
}

/// Removes a job from the table when its task ends, even if the task panics or is aborted.
struct JobGuard<K: Eq + Hash, V> {
    table: Arc<Mutex<Table<K, V>>>,
    serial: u64,
}

impl<K: Eq + Hash, V> JobGuard<K, V> {
    /// Hands `value` to the job's waiters, unless the job has been evicted.
    fn finish(&self, value: V) {
        // The job leaves the table first, so that no later caller joins finished work.
        let job = self.table.lock().remove(self.serial);
        if let Some(job) = job {
            let _ = job.result.set(Some(value));
        }
    }
}

impl<K: Eq + Hash, V> Drop for JobGuard<K, V> {
    fn drop(&mut self) {
        self.table.lock().remove(self.serial);
    }
}

impl<K, V> Merger<K, V>
where
    K: Clone + Eq + Hash + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Creates a merger with no work running.
    pub fn new(limits: Limits) -> Self {
        let table = Table { jobs: HashMap::new(), by_age: BTreeMap::new(), next_serial: 0 };
        Self { limits, table: Arc::new(Mutex::new(table)), waiting: Arc::new(()) }
    }

    /// Waits until the work that is running for `key` has ended, if there is any.
    pub async fn until_done(&self, key: &K) {
        let result = self.table.lock().jobs.get(key).map(|job| job.result.clone());
        if let Some(result) = result {
            result.wait().await;
        }
    }

    /// Joins the running work for `key`, or calls `start` and spawns its future if there is none.
    ///
    /// The work continues whether or not the ticket is awaited. Needs a tokio runtime.
    pub fn join<F>(&self, key: K, start: impl FnOnce() -> F) -> Result<Ticket<V>, Overloaded>
    where
        F: Future<Output = V> + Send + 'static,
    {
        let ticket = |result| Ticket { result, _waiter: self.waiting.clone() };
        let mut table = self.table.lock();
        // One of the references is the merger's own.
        let all_waiters = Arc::strong_count(&self.waiting) - 1;
        if all_waiters >= self.limits.waiters {
            table.evict_oldest(self.limits.evict_after).ok_or(Overloaded)?;
        }
        if let Some(job) = table.jobs.get(&key) {
            // The table and the job's task hold one reference each. The rest are waiters.
            let waiters = Arc::strong_count(&job.result).saturating_sub(2);
            if waiters >= self.limits.waiters_each {
                return Err(Overloaded);
            }
            return Ok(ticket(job.result.clone()));
        }
        if table.jobs.len() >= self.limits.running {
            table.evict_oldest(self.limits.evict_after).ok_or(Overloaded)?;
        }
        let result = Outcome::default();
        let serial = table.next_serial;
        table.next_serial += 1;
        table.by_age.insert(serial, key.clone());
        table.jobs.insert(key, Job { serial, started: Instant::now(), result: result.clone() });
        // `start` is the caller's code, so it runs without the lock.
        drop(table);

        let guard = JobGuard { table: self.table.clone(), serial };
        let evicted = result.clone();
        let work = Box::pin(start());
        tokio::spawn(async move {
            tokio::select! {
                biased;
                value = work => guard.finish(value),
                // While the work runs, only eviction sets the result.
                _ = evicted.wait() => {}
            }
        });
        Ok(ticket(result))
    }
}

/// A caller's handle on the result of shared work. The caller counts as a waiter until it drops the
/// ticket.
pub struct Ticket<V> {
    result: Outcome<V>,
    /// A clone of [`Merger::waiting`].
    _waiter: Arc<()>,
}

impl<V: Clone> Ticket<V> {
    /// Waits for the result of the work. It is safe to cancel the wait and call this method again.
    pub async fn wait(&mut self) -> Result<V, Overloaded> {
        self.result.wait().await.clone().ok_or(Overloaded)
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use tokio::time::sleep;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const LIMITS: Limits = Limits { running: 2, waiters_each: 3, waiters: 4, evict_after: SECOND };

    #[tokio::test]
    async fn later_callers_get_the_first_callers_result_even_if_it_left() {
        let merger = Merger::new(LIMITS);
        drop(merger.join("key", || async { 1 }));
        assert_eq!(merger.join("key", || async { 2 }).unwrap().wait().await, Ok(1));
        assert_eq!(merger.join("key", || async { 3 }).unwrap().wait().await, Ok(3));
    }

    #[tokio::test(start_paused = true)]
    async fn waiters_are_bounded_for_each_key_and_in_total_and_old_work_is_evicted() {
        let merger = Merger::<_, ()>::new(LIMITS);
        let mut held: Vec<_> = (0..9).filter_map(|_| merger.join("a", pending).ok()).collect();
        assert_eq!(held.len(), 3);
        held.extend((0..9).filter_map(|_| merger.join("b", pending).ok()));
        assert_eq!(held.len(), 4);
        sleep(SECOND).await;
        assert_eq!(merger.join("quick", || async {}).unwrap().wait().await, Ok(()));
        assert_eq!(held[0].wait().await, Err(Overloaded));
    }

    #[tokio::test(start_paused = true)]
    async fn repeats_do_not_save_old_work_from_eviction() {
        let merger = Merger::new(LIMITS);
        let mut oldest = merger.join("a", pending).unwrap();
        drop(merger.join("b", pending));
        assert!(merger.join("c", || async {}).is_err(), "young work is not evicted");
        sleep(SECOND).await;
        let mut repeat = merger.join("a", pending).unwrap();
        assert_eq!(merger.join("c", || async {}).unwrap().wait().await, Ok(()));
        assert_eq!(oldest.wait().await, Err(Overloaded));
        assert_eq!(repeat.wait().await, Err(Overloaded));
    }
}
