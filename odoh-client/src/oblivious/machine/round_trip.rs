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

/// The number of exchanges from which the latency that people see is taken. Few enough that a slow
/// start is soon forgotten, and enough that one slow zone does not show.
const RECENT_SAMPLES: usize = 5;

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
    /// The times of the latest exchanges, newest first.
    recent: [Option<Duration>; RECENT_SAMPLES],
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
            *self = Self {
                smoothed: sample,
                floor: sample,
                latest: sample,
                is_measured: true,
                ..*self
            };
        }
        self.smoothed = (7 * self.smoothed + sample) / 8;
        self.recent.rotate_right(1);
        self.recent[0] = Some(sample);
    }

    /// Returns the median of the latest exchanges, if the path has ever worked.
    pub(super) fn recent_median(&self) -> Option<Duration> {
        let mut samples: Vec<_> = self.recent.into_iter().flatten().collect();
        samples.sort();
        samples.get(samples.len().checked_sub(1)? / 2).copied()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latency_that_is_shown_follows_the_latest_exchanges() {
        let mut round_trip = RoundTrip::default();
        let shown = [130, 2, 2, 900, 2, 40, 40, 40].map(|milliseconds| {
            round_trip.record_query(Duration::from_millis(milliseconds));
            round_trip.recent_median().unwrap().as_millis()
        });
        assert_eq!(shown, [130, 2, 2, 2, 2, 2, 40, 40]);
    }
}
