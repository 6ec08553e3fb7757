//! Finding the next moment at which the machine has work.

use std::time::Instant;

/// Tells which deadlines have passed, and remembers the earliest of the others.
pub(super) struct Timer {
    pub(super) now: Instant,
    pub(super) next: Option<Instant>,
}

impl Timer {
    pub(super) fn new(now: Instant) -> Self {
        Self { now, next: None }
    }

    /// Returns whether `deadline` has passed. If it has not, the machine will be woken then.
    pub(super) fn is_due(&mut self, deadline: Instant) -> bool {
        if deadline > self.now {
            self.next = Some(self.next.map_or(deadline, |next| next.min(deadline)));
        }
        deadline <= self.now
    }
}
