//! Elapsed time that also counts while the machine is suspended.

use std::time::{Duration, SystemTime};

use tokio::time::Instant;

/// A reading of both system clocks. Neither is enough alone: the monotonic clock stands still
/// while a laptop is suspended, and the wall clock may be set back.
#[derive(Clone, Copy)]
pub(crate) struct Timestamp {
    monotonic: Instant,
    wall: SystemTime,
}

impl Timestamp {
    pub(crate) fn now() -> Self {
        Self { monotonic: Instant::now(), wall: SystemTime::now() }
    }

    /// Returns the time since `earlier`, by whichever clock has advanced more.
    pub(crate) fn since(self, earlier: Self) -> Duration {
        let by_wall = self.wall.duration_since(earlier.wall).unwrap_or(Duration::ZERO);
        by_wall.max(self.monotonic - earlier.monotonic)
    }
}

/// A period that runs out by itself, without a timer.
#[derive(Clone, Copy)]
pub(crate) struct Countdown {
    started: Timestamp,
    length: Duration,
}

impl Countdown {
    /// Starts a countdown, or returns `None` if `length` is zero.
    pub(crate) fn new(length: Duration) -> Option<Self> {
        (!length.is_zero()).then(|| Self { started: Timestamp::now(), length })
    }

    /// Returns the time that is left, or `None` once the countdown has run out.
    pub(crate) fn left(self) -> Option<Duration> {
        self.length.checked_sub(Timestamp::now().since(self.started))
    }
}
