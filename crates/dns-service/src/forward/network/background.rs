//! Asks the operating system for its links on a thread, because that can block.

use std::io;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::timeout;

use super::link::Link;

/// The age at which the links are read again, if a query needs them. On macOS, each reading starts
/// two processes.
const REFRESH_AFTER: Duration = Duration::from_secs(2);
/// The age at which the links may be another network's, so that a query waits for the new reading.
const STALE_AFTER: Duration = Duration::from_secs(5);
/// How long a query waits for a reading. It leaves the query time to try the earlier resolvers.
const MAX_WAIT: Duration = Duration::from_secs(2);

type Read = dyn Fn() -> io::Result<Vec<Link>> + Send + Sync;

/// The latest links that a blocking function has returned.
pub(super) struct BackgroundLinks {
    read: Arc<Read>,
    state: watch::Sender<State>,
}

#[derive(Default)]
struct State {
    links: Vec<Link>,
    read_at: Option<Instant>,
    /// Whether a thread is reading. There is at most one, however long it hangs.
    is_reading: bool,
    has_failed: bool,
}

impl State {
    fn is_older_than(&self, age: Duration) -> bool {
        self.read_at.is_none_or(|read_at| read_at.elapsed() >= age)
    }

    fn finish_reading(&mut self, outcome: io::Result<Vec<Link>>) {
        if let Err(error) = &outcome
            && !self.has_failed
        {
            tracing::warn!("cannot find the network's resolvers: {error}");
        }
        self.has_failed = outcome.is_err();
        // Earlier links are dropped, as their resolvers' addresses may now be someone else's.
        self.links = outcome.unwrap_or_default();
        self.read_at = Some(Instant::now());
        self.is_reading = false;
    }
}

impl BackgroundLinks {
    pub(super) fn new(read: impl Fn() -> io::Result<Vec<Link>> + Send + Sync + 'static) -> Self {
        Self { read: Arc::new(read), state: watch::Sender::default() }
    }

    /// Returns the latest links at once, and starts a reading if one is due.
    pub(super) fn latest(&self) -> Vec<Link> {
        self.read_if_due();
        self.state.borrow().links.clone()
    }

    /// Waits briefly for a reading if the links are stale, and returns when they were read.
    pub(super) async fn refresh(&self) -> Option<Instant> {
        self.read_if_due();
        if self.state.borrow().is_older_than(STALE_AFTER) {
            let mut changes = self.state.subscribe();
            let _ = timeout(MAX_WAIT, changes.wait_for(|state| !state.is_reading)).await;
        }
        self.state.borrow().read_at
    }

    fn read_if_due(&self) {
        let is_due = self.state.send_if_modified(|state| {
            let is_due = !state.is_reading && state.is_older_than(REFRESH_AFTER);
            state.is_reading |= is_due;
            is_due
        });
        if !is_due {
            return;
        }
        let read = self.read.clone();
        let state = self.state.clone();
        // A library's caller may have no runtime here, so this is a thread and not a task.
        let spawned = thread::Builder::new().spawn(move || {
            let outcome = read();
            state.send_modify(|state| state.finish_reading(outcome));
        });
        if let Err(error) = spawned {
            self.state.send_modify(|state| state.finish_reading(Err(error)));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::SeqCst;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_hanging_reading_holds_up_no_one_and_is_not_repeated() {
        let gate = Arc::new(Barrier::new(2));
        let readings = Arc::new(AtomicUsize::new(0));
        let links = BackgroundLinks::new({
            let gate = gate.clone();
            let readings = readings.clone();
            move || {
                readings.fetch_add(1, SeqCst);
                gate.wait();
                Ok(vec![Link::on(())])
            }
        });
        for _ in 0..3 {
            assert!(links.refresh().await.is_none());
            assert!(links.latest().is_empty());
        }
        gate.wait();
        links.state.subscribe().wait_for(|state| !state.is_reading).await.unwrap();
        assert_eq!(readings.load(SeqCst), 1);
        assert_eq!(links.latest().len(), 1);
    }

    #[test]
    fn a_failed_reading_forgets_the_earlier_network() {
        let mut state = State { links: vec![Link::on(())], is_reading: true, ..State::default() };
        state.finish_reading(Err(io::ErrorKind::TimedOut.into()));
        assert!(state.links.is_empty() && !state.is_reading);
    }
}
