//! Decides when a connection has been idle, or has left a response unread, for too long.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::limits::Limits;

/// The shortest sleep while no deadline is set, so that timeouts of zero cannot cause a busy loop.
const MIN_RECHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The deadlines of one HTTP connection.
///
/// Only a request with complete headers counts as activity, so a trickle of bytes or of pings keeps
/// no connection open.
pub(super) struct Deadlines {
    state: Mutex<State>,
    /// Wakes [`expired`](Self::expired) when a deadline is set before its next check.
    earlier_deadline: Notify,
    read_timeout: Duration,
    idle_timeout: Duration,
}

struct State {
    /// The number of requests that are being read or handled.
    active_requests: usize,
    /// When the connection expires, if no request is active by then.
    idle_deadline: Instant,
    /// The deadlines of the responses that have not been written yet, earliest first.
    write_deadlines: BTreeSet<WriteDeadline>,
    /// The number of responses so far.
    responses: u64,
    /// When [`Deadlines::expired`] will next look at this state.
    next_check: Instant,
}

/// The time by which one response must have been written.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct WriteDeadline {
    due: Instant,
    /// Tells apart responses that are due at the same instant.
    serial: u64,
}

/// The kind of deadline that a connection missed.
#[derive(PartialEq)]
pub(super) enum Expiry {
    /// The peer has sent no request for too long.
    Idle,
    /// The peer does not read its responses.
    Stalled,
}

/// Suspends the idle deadline while a request is being read or handled.
pub(super) struct ActiveRequest {
    deadlines: Arc<Deadlines>,
}

/// Keeps a response's write deadline set until the response has been written and is dropped.
pub(super) struct UnsentResponse {
    deadlines: Arc<Deadlines>,
    deadline: WriteDeadline,
}

impl Deadlines {
    pub(super) fn new(Limits { read_timeout, idle_timeout, .. }: Limits) -> Arc<Self> {
        // The first request must come within the read timeout. The idle timeout, usually far longer,
        // applies only after a request.
        let idle_deadline = Instant::now() + read_timeout;
        let state = State {
            active_requests: 0,
            idle_deadline,
            write_deadlines: BTreeSet::new(),
            responses: 0,
            next_check: idle_deadline,
        };
        Arc::new(Self {
            state: state.into(),
            earlier_deadline: Notify::new(),
            read_timeout,
            idle_timeout,
        })
    }

    /// Records that a request's headers have arrived.
    pub(super) fn begin_request(self: &Arc<Self>) -> ActiveRequest {
        self.state.lock().active_requests += 1;
        ActiveRequest { deadlines: self.clone() }
    }

    pub(super) fn has_active_requests(&self) -> bool {
        self.state.lock().active_requests > 0
    }

    /// Completes once the connection has missed a deadline.
    pub(super) async fn expired(&self) -> Expiry {
        loop {
            let next_check = {
                let mut state = self.state.lock();
                let now = Instant::now();
                state.next_check = match state.earliest_deadline() {
                    Some((due, expiry)) if due <= now => return expiry,
                    Some((due, _)) => due,
                    None => {
                        now + self.idle_timeout.max(self.read_timeout).max(MIN_RECHECK_INTERVAL)
                    }
                };
                state.next_check
            };
            let _ = timeout_at(next_check, self.earlier_deadline.notified()).await;
        }
    }

    /// Makes sure that [`expired`](Self::expired) checks again by `due`. A deadline after the next
    /// check needs no wake-up, so most requests never touch the timer.
    fn check_by(&self, state: &mut State, due: Instant) {
        if due < state.next_check {
            state.next_check = due;
            self.earlier_deadline.notify_one();
        }
    }
}

impl State {
    /// Returns the deadline that comes first, and what it means to miss it.
    fn earliest_deadline(&self) -> Option<(Instant, Expiry)> {
        let is_idle = self.active_requests == 0;
        match self.write_deadlines.first() {
            Some(write) if !is_idle || write.due <= self.idle_deadline => {
                Some((write.due, Expiry::Stalled))
            }
            _ if is_idle => Some((self.idle_deadline, Expiry::Idle)),
            _ => None,
        }
    }
}

impl ActiveRequest {
    /// Ends the request, and gives the peer the read timeout to take its response.
    pub(super) fn respond(self) -> UnsentResponse {
        let deadlines = &self.deadlines;
        let mut state = deadlines.state.lock();
        state.responses += 1;
        let due = Instant::now() + deadlines.read_timeout;
        let deadline = WriteDeadline { due, serial: state.responses };
        state.write_deadlines.insert(deadline);
        deadlines.check_by(&mut state, due);
        UnsentResponse { deadlines: deadlines.clone(), deadline }
    }
}

impl Drop for ActiveRequest {
    fn drop(&mut self) {
        let mut state = self.deadlines.state.lock();
        let idle_deadline = Instant::now() + self.deadlines.idle_timeout;
        state.active_requests -= 1;
        state.idle_deadline = idle_deadline;
        self.deadlines.check_by(&mut state, idle_deadline);
    }
}

impl Drop for UnsentResponse {
    fn drop(&mut self) {
        self.deadlines.state.lock().write_deadlines.remove(&self.deadline);
    }
}
