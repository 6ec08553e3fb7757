//! Whether something works, when to try it again, and how long it takes.

use std::time::{Duration, Instant};

use crate::oblivious::error::AttemptError;

/// An outage this young may be a restart or a change of network, so queries wait it out.
const YOUNG_OUTAGE: Duration = Duration::from_secs(5);
/// The shortest pause between background retries. It grows with the outage.
const MIN_RETRY_PAUSE: Duration = Duration::from_secs(1);
/// The longest pause between retries of something that may be unreachable, which bounds the time
/// until an idle client notices a recovery.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(30);
/// The pause between retries while a query waits. Several fit into an app's patience.
const URGENT_RETRY_PAUSE: Duration = Duration::from_millis(200);
/// Bounds on the pause after a key fetch that reached the target and failed. Relays ration
/// tunnels, and such a fault seldom ends soon.
const MIN_REFETCH_PAUSE: Duration = Duration::from_secs(2);
const MAX_REFETCH_PAUSE: Duration = Duration::from_secs(300);

/// The record of a relay, a path or a way to fetch a key. Each counts as up until it fails.
#[derive(Default)]
pub(super) struct Health {
    outage: Option<Outage>,
}

struct Outage {
    since: Instant,
    last_failure: Instant,
    error: AttemptError,
}

impl Health {
    pub(super) fn is_up(&self) -> bool {
        self.outage.is_none()
    }

    /// Returns the latest failure, if nothing has succeeded since.
    pub(super) fn error(&self) -> Option<&AttemptError> {
        self.outage.as_ref().map(|outage| &outage.error)
    }

    /// Records a success, and returns the error of the outage that it ends.
    pub(super) fn succeed(&mut self) -> Option<AttemptError> {
        self.outage.take().map(|outage| outage.error)
    }

    /// Records a failure, and returns whether it begins an outage.
    pub(super) fn fail(&mut self, error: AttemptError, now: Instant) -> bool {
        let was_up = self.is_up();
        let since = self.outage.as_ref().map_or(now, |outage| outage.since);
        self.outage = Some(Outage { since, last_failure: now, error });
        was_up
    }

    /// Returns whether an outage has lasted too long to be a mere restart.
    pub(super) fn is_long_down(&self, now: Instant) -> bool {
        self.outage.as_ref().is_some_and(|outage| now >= outage.since + YOUNG_OUTAGE)
    }

    /// Returns whether a query that arrived at `arrived` has reason to wait. In a long outage it
    /// waits for one retry.
    pub(super) fn is_worth_waiting_for(&self, arrived: Instant, now: Instant) -> bool {
        let failed_since = self.outage.as_ref().is_some_and(|o| o.last_failure >= arrived);
        !(failed_since && self.is_long_down(now))
    }

    /// Returns when to try again, or `None` if there is no outage.
    pub(super) fn retry_at(&self, is_urgent: bool) -> Option<Instant> {
        let outage = self.outage.as_ref()?;
        let backoff = (outage.last_failure - outage.since) / 2;
        let is_refetch = matches!(outage.error, AttemptError::Key(_));
        let pause = match (is_refetch, is_urgent) {
            (false, true) => URGENT_RETRY_PAUSE,
            (false, false) => backoff.clamp(MIN_RETRY_PAUSE, MAX_RETRY_PAUSE),
            (true, true) => MIN_REFETCH_PAUSE,
            (true, false) => backoff.clamp(MIN_REFETCH_PAUSE, MAX_REFETCH_PAUSE),
        };
        Some(outage.last_failure + pause)
    }
}

/// The shortest wait for a reply before another path is tried. Most zones answer within it.
const MIN_PATIENCE: Duration = Duration::from_millis(300);
/// The longest such wait on a fast link, so that four attempts fit into a query's time.
const FAST_LINK_PATIENCE: Duration = Duration::from_secs(1);
/// Apps give up after 5 s, and should get SERVFAIL before that.
const MIN_TIME_LIMIT: Duration = Duration::from_millis(4_500);
/// A target gives up on a name after 10 s, so no reply is worth waiting longer for.
const MAX_TIME_LIMIT: Duration = Duration::from_secs(10);

/// The measured round trip of a path. A sample includes the target's work on the name.
#[derive(Clone, Copy, Default)]
pub(super) struct RoundTrip {
    /// The moving average of RFC 6298.
    smoothed: Duration,
    /// An estimate of the network's share. It drops to a lower sample at once and rises slowly,
    /// so that slow zones hardly move it.
    floor: Duration,
    samples: u32,
}

impl RoundTrip {
    pub(super) fn record(&mut self, sample: Duration) {
        if self.samples == 0 {
            self.smoothed = sample;
            self.floor = sample;
        }
        self.smoothed = (7 * self.smoothed + sample) / 8;
        self.floor = sample.min((15 * self.floor + sample) / 16);
        self.samples = self.samples.saturating_add(1);
    }

    /// Returns the average, if the path has ever worked.
    pub(super) fn smoothed(&self) -> Option<Duration> {
        (self.samples > 0).then_some(self.smoothed)
    }

    /// Returns the network's share. The first sample may include connecting, so it takes two.
    pub(super) fn floor(&self) -> Option<Duration> {
        (self.samples > 1).then_some(self.floor)
    }

    /// Returns how long to wait for a reply before trying another path beside this one.
    pub(super) fn patience(&self) -> Duration {
        let longest = FAST_LINK_PATIENCE.max(2 * self.floor);
        self.smoothed().map_or(longest, |smoothed| (4 * smoothed).clamp(MIN_PATIENCE, longest))
    }

    /// Returns how long to wait for a reply at all.
    pub(super) fn time_limit(&self) -> Duration {
        (4 * self.floor).clamp(MIN_TIME_LIMIT, MAX_TIME_LIMIT)
    }
}
