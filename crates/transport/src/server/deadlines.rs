//! What a connection is in the middle of, and so when it has to end.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::Limits;

/// Only whole requests count, so a trickle of bytes or of pings keeps no connection open.
pub(super) struct Activity {
    state: Mutex<State>,
    /// Wakes the watcher, if a deadline has come before the one that it sleeps for.
    sooner: Notify,
    read_timeout: Duration,
    idle_timeout: Duration,
}

struct State {
    requests: usize,
    idle_until: Instant,
    /// When each response that has not been written yet must be.
    unsent: BTreeSet<(Instant, u64)>,
    responses: u64,
    watcher_wakes: Instant,
}

#[derive(PartialEq)]
pub(super) enum End {
    Idle,
    /// The peer does not read its responses.
    Stalled,
}

/// A request that is being read or handled.
pub(super) struct Busy(Arc<Activity>);

/// A response that has not been written yet.
pub(super) struct Unsent(Arc<Activity>, (Instant, u64));

impl Activity {
    pub(super) fn new(Limits { read_timeout, idle_timeout, .. }: Limits) -> Arc<Self> {
        let idle_until = Instant::now() + read_timeout;
        let state = State {
            requests: 0,
            idle_until,
            unsent: BTreeSet::new(),
            responses: 0,
            watcher_wakes: idle_until,
        };
        Arc::new(Self { state: state.into(), sooner: Notify::new(), read_timeout, idle_timeout })
    }

    pub(super) fn begin(self: &Arc<Self>) -> Busy {
        self.state.lock().requests += 1;
        Busy(self.clone())
    }

    pub(super) fn is_busy(&self) -> bool {
        self.state.lock().requests > 0
    }

    pub(super) async fn end(&self) -> End {
        loop {
            let wakes = {
                let (mut state, now) = (self.state.lock(), Instant::now());
                let stalled = state.unsent.first().map(|(due, _)| (*due, End::Stalled));
                let idle = (state.requests == 0).then_some((state.idle_until, End::Idle));
                state.watcher_wakes = match stalled
                    .into_iter()
                    .chain(idle)
                    .min_by_key(|(due, _)| *due)
                {
                    Some((due, end)) if due <= now => return end,
                    Some((due, _)) => due,
                    None => {
                        now + self.idle_timeout.max(self.read_timeout).max(Duration::from_secs(1))
                    }
                };
                state.watcher_wakes
            };
            let _ = timeout_at(wakes, self.sooner.notified()).await;
        }
    }

    fn note_deadline(&self, state: &mut State, due: Instant) {
        if due < state.watcher_wakes {
            state.watcher_wakes = due;
            self.sooner.notify_one();
        }
    }
}

impl Busy {
    pub(super) fn respond(self) -> Unsent {
        let mut state = self.0.state.lock();
        state.responses += 1;
        let entry = (Instant::now() + self.0.read_timeout, state.responses);
        state.unsent.insert(entry);
        self.0.note_deadline(&mut state, entry.0);
        Unsent(self.0.clone(), entry)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        let (mut state, idle_until) = (self.0.state.lock(), Instant::now() + self.0.idle_timeout);
        (state.requests, state.idle_until) = (state.requests - 1, idle_until);
        self.0.note_deadline(&mut state, idle_until);
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        self.0.state.lock().unsent.remove(&self.1);
    }
}
