//! Whether something works, and when to try it again.

use std::time::{Duration, Instant};

use crate::oblivious::error::AttemptError;

/// An outage this young may be a restart or a change of network, so queries wait it out.
const YOUNG_OUTAGE: Duration = Duration::from_secs(5);
/// The shortest pause between background retries. It grows with the outage.
const MIN_RETRY_PAUSE: Duration = Duration::from_secs(1);
/// The longest pause between retries of something that may be unreachable, which bounds the time
/// until the client notices a recovery.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(30);
/// The longest pause between retries while the client is idle and has a path that works.
const MAX_IDLE_RETRY_PAUSE: Duration = Duration::from_secs(1_800);
/// The pause between retries while a query waits. Several fit into an app's patience.
const URGENT_RETRY_PAUSE: Duration = Duration::from_millis(200);
/// Bounds on the pause after a key fetch that reached the target and failed. Relays ration
/// tunnels, and such a fault seldom ends soon.
const MIN_REFETCH_PAUSE: Duration = Duration::from_secs(2);
const MAX_REFETCH_PAUSE: Duration = Duration::from_secs(300);

/// How soon something that has failed is wanted back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pace {
    /// No query has come for minutes, and another path works.
    Idle,
    Normal,
    /// A query waits for it.
    Urgent,
}

impl Pace {
    pub(super) fn urgent_if(self, is_urgent: bool) -> Self {
        if is_urgent { Self::Urgent } else { self }
    }
}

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
    pub(super) fn retry_at(&self, pace: Pace) -> Option<Instant> {
        let outage = self.outage.as_ref()?;
        let backoff = (outage.last_failure - outage.since) / 2;
        let is_refetch = matches!(outage.error, AttemptError::Key(_));
        let pause = match (is_refetch, pace) {
            (false, Pace::Urgent) => URGENT_RETRY_PAUSE,
            (false, Pace::Normal) => backoff.clamp(MIN_RETRY_PAUSE, MAX_RETRY_PAUSE),
            (true, Pace::Urgent) => MIN_REFETCH_PAUSE,
            (true, Pace::Normal) => backoff.clamp(MIN_REFETCH_PAUSE, MAX_REFETCH_PAUSE),
            (_, Pace::Idle) => backoff.clamp(MIN_REFETCH_PAUSE, MAX_IDLE_RETRY_PAUSE),
        };
        Some(outage.last_failure + pause)
    }
}
