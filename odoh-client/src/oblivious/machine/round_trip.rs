//! A path's measured round trip, and the deadlines that follow from it.

use std::time::Duration;

/// The shortest wait for a reply before another path is tried. Most zones answer within it.
const MIN_PATIENCE: Duration = Duration::from_millis(300);
/// The longest such wait on a fast link, so that four attempts fit into a query's time.
const FAST_LINK_PATIENCE: Duration = Duration::from_secs(1);
/// The time limit on a fast link. Apps give up after 5 s, and should get SERVFAIL before that.
pub(crate) const MIN_TIME_LIMIT: Duration = Duration::from_millis(4_500);
/// The time limit on the slowest links: TCP, TLS and a request, at 3 s each.
pub(super) const MAX_TIME_LIMIT: Duration = Duration::from_secs(10);

/// The measured round trip of a path. No sample includes connecting.
#[derive(Clone, Copy, Default)]
pub(super) struct RoundTrip {
    /// The moving average of RFC 6298, which includes the target's work on names.
    smoothed: Duration,
    /// An estimate of the network's usual share. It drops to a lower sample at once and rises
    /// slowly, so that slow zones and lost packets hardly move it.
    floor: Duration,
    /// The time of the latest probe, or of any faster reply since. It shows a link that has just
    /// become slow.
    latest: Duration,
    is_measured: bool,
}

impl RoundTrip {
    /// Records the time that a name took, of which an unknown part was the target's.
    pub(super) fn record_query(&mut self, sample: Duration) {
        self.record(sample);
        self.floor = sample.min((15 * self.floor + sample.min(2 * self.floor)) / 16);
        self.latest = self.latest.min(sample);
    }

    /// Records the time that a probe took, all of which was the network's.
    pub(super) fn record_probe(&mut self, sample: Duration) {
        self.record(sample);
        self.floor = sample.min((3 * self.floor + sample) / 4);
        self.latest = sample;
    }

    fn record(&mut self, sample: Duration) {
        if !self.is_measured {
            *self = Self { smoothed: sample, floor: sample, latest: sample, is_measured: true };
        }
        self.smoothed = (7 * self.smoothed + sample) / 8;
    }

    /// Returns the average, if the path has ever worked.
    pub(super) fn smoothed(&self) -> Option<Duration> {
        self.is_measured.then_some(self.smoothed)
    }

    /// Returns the network's usual share, if the path has ever worked.
    pub(super) fn floor(&self) -> Option<Duration> {
        self.is_measured.then_some(self.floor)
    }

    fn network(&self) -> Duration {
        self.floor.max(self.latest)
    }

    /// Returns how long to wait for a reply before trying another path beside this one.
    pub(super) fn patience(&self) -> Duration {
        let usual = self.smoothed().map_or(FAST_LINK_PATIENCE, |smoothed| 4 * smoothed);
        usual.clamp(MIN_PATIENCE, FAST_LINK_PATIENCE).max(2 * self.network())
    }

    /// Returns how long to wait before a probe counts as lost, or an app is told of a failure.
    pub(super) fn time_limit(&self) -> Duration {
        (4 * self.network()).clamp(MIN_TIME_LIMIT, MAX_TIME_LIMIT)
    }
}
