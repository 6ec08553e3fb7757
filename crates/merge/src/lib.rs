//! Request coalescing: concurrent calls with the same key share one piece of work.
//!
//! The work runs as its own task, so when one caller gives up, it still finishes for the others.
//!
//! This crate is an internal part of the ODoH suite. Applications should use the `odoh` and
//! `odoh-client` crates.

use std::collections::HashMap;
use std::hash::Hash;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use odoh_fair::{Eviction, FairLimit, Holder, Lease};
use parking_lot::Mutex;
use tokio::sync::SetOnce;

/// Bounds on the work and the waiting callers of a [`Merger`].
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The most pieces of work that may run at once.
    pub running: usize,
    /// The most callers that may wait for one piece of work.
    pub waiters_each: usize,
    /// The most callers that may wait in total.
    pub waiters: usize,
    /// The age from which work, or a waiter, gives way to a caller whose holder has no less.
    ///
    /// When a limit is reached, a holder that has more than the caller's always gives way. Neither
    /// heavy users nor slow work can therefore shut out the rest.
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
    jobs: Jobs<K, V>,
    running: FairLimit,
    waiters: FairLimit,
}

/// The running jobs.
type Jobs<K, V> = Arc<Mutex<HashMap<K, Job<V>>>>;

/// One running piece of work.
struct Job<V> {
    result: Outcome<V>,
    /// The job's unit of [`Merger::running`].
    lease: Lease,
    /// The limit on the callers after the first. Most jobs have none, so it is made on demand.
    joiners: Option<FairLimit>,
}

/// A job's result, shared with its waiters. It is set to `None` if the job is cancelled.
type Outcome<V> = Arc<SetOnce<Option<V>>>;

/// Dropping an unfinished job cancels its task and wakes its waiters.
impl<V> Drop for Job<V> {
    fn drop(&mut self) {
        let _ = self.result.set(None);
    }
}

/// Removes a job from the table when its task ends, even if the task panics or is aborted.
struct JobGuard<K: Eq + Hash, V> {
    jobs: Jobs<K, V>,
    key: K,
    /// Tells this job from a later one with the same key.
    result: Outcome<V>,
}

impl<K: Eq + Hash, V> JobGuard<K, V> {
    /// Takes the job out of the table, unless another has replaced it.
    fn remove(&self) -> Option<Job<V>> {
        let mut jobs = self.jobs.lock();
        let (key, job) = jobs.remove_entry(&self.key)?;
        if Arc::ptr_eq(&job.result, &self.result) {
            return Some(job);
        }
        jobs.insert(key, job);
        None
    }

    /// Hands `value` to the job's waiters.
    fn finish(self, value: V) {
        // The job leaves the table first, so that no later caller joins finished work.
        let _job = self.remove();
        let _ = self.result.set(Some(value));
    }
}

impl<K: Eq + Hash, V> Drop for JobGuard<K, V> {
    fn drop(&mut self) {
        // A job that has a result has left the table.
        if !self.result.initialized() {
            self.remove();
        }
    }
}

impl<K, V> Merger<K, V>
where
    K: Clone + Eq + Hash + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Creates a merger with no work running.
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            jobs: Jobs::default(),
            running: FairLimit::new(limits.evict_after),
            waiters: FairLimit::new(limits.evict_after),
        }
    }

    /// Waits until the work that is running for `key` has ended, if there is any.
    pub async fn until_done(&self, key: &K) {
        let result = self.jobs.lock().get(key).map(|job| job.result.clone());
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
        self.join_for(Holder::LOCAL, key, start)
    }

    /// Joins or starts work as [`join`](Self::join) does, and counts it toward the share of
    /// `holder`.
    pub fn join_for<F>(
        &self,
        holder: Holder,
        key: K,
        start: impl FnOnce() -> F,
    ) -> Result<Ticket<V>, Overloaded>
    where
        F: Future<Output = V> + Send + 'static,
    {
        let waiter = self.waiters.acquire(holder, self.limits.waiters).ok_or(Overloaded)?;
        let mut jobs = self.jobs.lock();
        // An evicted job stays in the table until its task has noticed.
        if let Some(job) = jobs.get_mut(&key)
            && !job.lease.is_evicted()
        {
            // All waiters of a job finish together, so an old one is no slower than a new one.
            let joiners = job.joiners.get_or_insert_with(|| FairLimit::new(Duration::MAX));
            let room = self.limits.waiters_each.saturating_sub(1);
            let joiner = joiners.acquire(holder, room).ok_or(Overloaded)?;
            job.lease.pass_to_lighter(holder);
            return Ok(Ticket { result: job.result.clone(), waiter, joiner: Some(joiner) });
        }
        let lease = self.running.acquire(holder, self.limits.running).ok_or(Overloaded)?;
        let eviction = lease.eviction().cloned();
        let result = Outcome::default();
        jobs.insert(key.clone(), Job { result: result.clone(), lease, joiners: None });
        // `start` is the caller's code, so it runs without the lock.
        drop(jobs);

        let guard = JobGuard { jobs: self.jobs.clone(), key, result: result.clone() };
        let work = Box::pin(start());
        tokio::spawn(async move {
            tokio::select! {
                biased;
                value = work => guard.finish(value),
                () = Eviction::until_signalled(eviction.as_ref()) => {}
            }
        });
        Ok(Ticket { result, waiter, joiner: None })
    }
}

/// A caller's handle on the result of shared work. The caller counts as a waiter until it drops the
/// ticket.
pub struct Ticket<V> {
    result: Outcome<V>,
    /// The caller's unit of [`Merger::waiters`].
    waiter: Lease,
    /// The caller's unit of [`Job::joiners`], unless it started the job.
    joiner: Option<Lease>,
}

impl<V: Clone> Ticket<V> {
    /// Waits for the result of the work. It is safe to cancel the wait and call this method again.
    pub async fn wait(&mut self) -> Result<V, Overloaded> {
        tokio::select! {
            biased;
            result = self.result.wait() => result.clone().ok_or(Overloaded),
            () = self.waiter.evicted() => Err(Overloaded),
            () = Eviction::until_signalled(self.joiner.as_ref().and_then(Lease::eviction)) => Err(Overloaded),
        }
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

    fn holder(last: u8) -> Holder {
        Holder::of([192, 0, 2, last].into())
    }

    #[tokio::test(start_paused = true)]
    async fn a_heavy_holder_gives_way_at_each_limit() {
        let roomy = Limits::running(usize::MAX, Duration::MAX);
        let slow = || sleep(SECOND);
        // Each case has the keys of the heavy holder, and then that of the light one.
        for (limits, keys, light_key) in [
            (Limits { running: 3, ..roomy }, ["a", "b", "c"], "d"),
            (Limits { waiters: 3, ..roomy }, ["a", "a", "b"], "c"),
            (Limits { waiters_each: 3, ..roomy }, ["a", "a", "a"], "a"),
        ] {
            let merger = Merger::new(limits);
            let heavy = keys.map(|key| merger.join_for(holder(1), key, slow).unwrap());
            assert!(merger.join_for(holder(1), light_key, slow).is_err());
            let mut light = merger.join_for(holder(2), light_key, slow).unwrap();
            let [mut first, mut second, mut third] = heavy;
            let outcomes = tokio::join!(light.wait(), first.wait(), second.wait(), third.wait());
            let (light, first, second, third) = outcomes;
            assert_eq!(light, Ok(()), "{limits:?}");
            assert_eq!([first, second, third].iter().flatten().count(), 2, "{limits:?}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn work_that_a_light_holder_has_joined_is_not_evicted_with_the_heavy_ones() {
        let merger = Merger::new(Limits::running(4, Duration::ZERO));
        let start = |key| merger.join_for(holder(1), key, || sleep(SECOND)).unwrap();
        let _heavy = [0, 1, 2, 3].map(start);
        let mut light = merger.join_for(holder(2), 0, pending).unwrap();
        let _more = [4, 5, 6, 7].map(start);
        assert_eq!(light.wait().await, Ok(()));
    }
}
