//! The resolver's only source of time.

use std::time::{SystemTime, UNIX_EPOCH};

use tokio::time::Instant;

pub trait Clock: Send + Sync {
    /// For TTLs and round trips. Time-outs run on the same scale, in tokio's timers.
    fn now(&self) -> Instant {
        Instant::now()
    }

    /// Seconds since 1970, for signatures and key rollovers.
    fn unix_time(&self) -> u64;
}

#[derive(Clone, Copy, Debug)]
pub struct SystemClock;

impl Clock for SystemClock {
    fn unix_time(&self) -> u64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
    }
}
