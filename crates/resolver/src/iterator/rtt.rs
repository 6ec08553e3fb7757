//! Round-trip time estimates, and the waits that follow from them.

use std::time::Duration;

use tokio::time::Instant;

use crate::limits::{FIRST_TIMEOUT, MIN_HEDGE_DELAY, SERVER_STATE_TTL};

/// A server's round-trip time for one zone, estimated as for TCP (RFC 6298 §2).
#[derive(Clone, Copy)]
pub(super) struct Rtt {
    smoothed: Duration,
    variation: Duration,
    latest: Duration,
    pub(super) samples: u8,
}

impl Rtt {
    pub(super) fn first(sample: Duration) -> Self {
        Self { smoothed: sample, variation: sample / 2, latest: sample, samples: 1 }
    }

    pub(super) fn updated(self, sample: Duration) -> Self {
        Self {
            smoothed: (7 * self.smoothed + sample) / 8,
            variation: (3 * self.variation + self.smoothed.abs_diff(sample)) / 4,
            latest: sample,
            samples: self.samples.saturating_add(1),
        }
    }

    /// Returns the time that the next reply should take. A server that is not being chosen gets few
    /// samples, so one fast reply must be enough to undo a slow one.
    pub(super) fn expected(self) -> Duration {
        self.smoothed.min(self.latest)
    }

    /// Returns the time after which a reply is late by this server's own measure.
    pub(super) fn late_after(self) -> Duration {
        // On a steady path the variation tends to zero, and the least jitter would be late.
        let margin = (4 * self.variation).max(self.smoothed / 4);
        (self.smoothed + margin).max(MIN_HEDGE_DELAY)
    }
}

/// The lowest recent round-trip time to an address, for any zone.
///
/// A minimum, unlike an average, cannot be raised by a zone whose answers are slow on purpose.
#[derive(Clone, Copy)]
pub(super) struct Distance {
    pub(super) rtt: Duration,
    pub(super) measured: Instant,
}

impl Distance {
    /// Returns whether a new measurement should replace this one.
    pub(super) fn yields_to(self, new: Self) -> bool {
        let age = new.measured.saturating_duration_since(self.measured);
        new.rtt <= self.rtt || age.as_secs() >= SERVER_STATE_TTL.into()
    }
}

/// The round-trip time of the servers that usually answer first, over all zones. An unmeasured
/// server has no measure of its own to be late by, so this stands in.
#[derive(Clone, Copy, Default)]
pub(super) struct TypicalRtt {
    estimate: Option<Duration>,
}

impl TypicalRtt {
    /// Takes in the time of a reply that was used. The estimate falls faster than it rises, so that
    /// it follows the nearer zones.
    pub(super) fn update(&mut self, sample: Duration) {
        let sample = sample.min(FIRST_TIMEOUT);
        self.estimate = Some(match self.estimate {
            None => sample,
            Some(estimate) if sample < estimate => (estimate + sample) / 2,
            Some(estimate) => (15 * estimate + sample) / 16,
        });
    }

    /// Returns the time beyond which a zone probably has a nearer server.
    pub(super) fn late_after(self) -> Duration {
        (self.estimate.unwrap_or_default() * 5 / 4).clamp(MIN_HEDGE_DELAY, FIRST_TIMEOUT)
    }
}
