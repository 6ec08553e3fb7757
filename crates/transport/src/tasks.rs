//! A daemon's tasks, which stop together and are watched for panics.

use std::panic::{AssertUnwindSafe, Location, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// The time that requests in flight get to finish when the daemon stops. It is a little longer than
/// a relay waits for a target.
pub(crate) const DRAIN_TIME: Duration = Duration::from_secs(12);

/// The tasks of one daemon. Clones share the same set.
///
/// A daemon cannot work without its long-lived tasks, so a panic in one of them [fails](Self::fail)
/// the whole set. A panic in the task of one request or connection ends only that task.
///
/// | | Dropped when the daemon stops | Awaited when the daemon stops |
/// |---|---|---|
/// | Long-lived | [`spawn`](Self::spawn) | [`spawn_with_cleanup`](Self::spawn_with_cleanup) |
/// | One request | [`spawn_transient`](Self::spawn_transient) | [`spawn_draining`](Self::spawn_draining) |
#[derive(Clone, Debug, Default)]
pub struct Tasks {
    stopping: CancellationToken,
    tracker: TaskTracker,
    has_failed: Arc<AtomicBool>,
}

impl Tasks {
    /// Runs a long-lived task that is dropped as soon as the daemon stops.
    ///
    /// If the task panics, the daemon fails.
    #[track_caller]
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_with_cleanup(self.stopping.clone().run_until_cancelled_owned(task).map(drop));
    }

    /// Runs a long-lived task that watches [`stopping`](Self::stopping) and then ends by itself.
    ///
    /// [`stop`](Self::stop) waits for the task. If the task panics, the daemon fails.
    #[track_caller]
    pub fn spawn_with_cleanup(&self, task: impl Future<Output = ()> + Send + 'static) {
        let spawned_at = Location::caller();
        let tasks = self.clone();
        self.tracker.spawn(async move {
            // The panic's message is not logged, because it could hold a query name or an address.
            if AssertUnwindSafe(task).catch_unwind().await.is_err() {
                tracing::error!("the background task that was started at {spawned_at} panicked");
                tasks.fail();
            }
        });
    }

    /// Runs one piece of work, such as a probe, that is dropped as soon as the daemon stops.
    ///
    /// A panic ends only this task.
    pub fn spawn_transient(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn(self.stopping.clone().run_until_cancelled_owned(task));
    }

    /// Runs the task of one request or connection, which [`stop`](Self::stop) waits for.
    ///
    /// A panic ends only this task.
    pub fn spawn_draining(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn(task);
    }

    /// Completes once the daemon has been told to stop, or has failed.
    pub async fn stopping(&self) {
        self.stopping.cancelled().await;
    }

    /// Tells every task to stop, without waiting.
    pub fn cancel(&self) {
        self.stopping.cancel();
    }

    /// Records that the daemon has lost a part that it needs, and tells every task to stop.
    ///
    /// The listeners close too, so health checks stop passing. The caller should log the reason.
    pub fn fail(&self) {
        self.has_failed.store(true, Ordering::Release);
        self.cancel();
    }

    /// Returns whether a long-lived task has panicked, or [`fail`](Self::fail) has been called.
    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Ordering::Acquire)
    }

    /// Tells every task to stop, and waits a bounded time for the requests in flight.
    pub async fn stop(&self) {
        self.cancel();
        self.tracker.close();
        let _ = tokio::time::timeout(DRAIN_TIME, self.tracker.wait()).await;
    }
}

/// Runs `work` on a thread that may block, and passes a panic in it on to the calling task.
///
/// Long-lived tasks use this instead of `spawn_blocking`, so that [`Tasks`] sees the panic.
pub async fn run_blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(output) => output,
        Err(Ok(panic)) => resume_unwind(panic),
        // The work was cancelled because the runtime is shutting down, which drops the caller too.
        Err(Err(_)) => std::future::pending().await,
    }
}
