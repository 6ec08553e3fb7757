//! The resolver's only source of time.

use std::time::{SystemTime, UNIX_EPOCH};

use tokio::time::Instant;

/// A source of monotonic and wall-clock time, which tests can replace.
pub trait Clock: Send + Sync {
    /// Returns the monotonic time, for TTLs and round-trip times. It must keep pace with tokio's
    /// clock, on which the time-outs run.
    fn now(&self) -> Instant {
        Instant::now()
    }

    /// Returns the seconds since the Unix epoch, for signature validity and key rollovers.
    fn unix_time(&self) -> u64;
}

/// The [`Clock`] of the operating system.
#[derive(Clone, Copy, Debug)]
pub struct SystemClock;

impl Clock for SystemClock {
    fn unix_time(&self) -> u64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
    }
}
