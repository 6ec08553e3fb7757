//! Whether a relay or a path works. Only transport errors and failed probes count against it: a
//! slow answer may be the zone's fault.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// How long a failure counts as recent. A restart or a change of network is worth waiting out.
const JUST_DOWN: Duration = Duration::from_secs(5);
/// The least interval between probes of what is down. The interval grows with the outage.
const MIN_PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// The greatest interval between probes of what is down, which bounds the time to recover.
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(30);
/// The idle time, less jitter, after which a probe keeps the connection and its NAT mapping alive.
const KEEP_WARM: Duration = Duration::from_secs(45);
/// The least wait for an attempt before another is started beside it. Recursion takes a while.
const MIN_HEDGE_DELAY: Duration = Duration::from_millis(300);
/// The greatest wait before another attempt, which leaves time for several within one query.
const MAX_HEDGE_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Availability {
    Up,
    JustDown,
    Down,
}

#[derive(Default)]
pub(crate) struct Health(Mutex<State>);

#[derive(Default)]
struct State {
    down_since: Option<Instant>,
    /// When the next probe is due. `None` means at once.
    probe_at: Option<Instant>,
    in_doubt: bool,
    /// When the probe that is still out was started.
    probed: Option<Instant>,
    latency: Option<Duration>,
}

impl Health {
    pub(crate) fn availability(&self) -> Availability {
        match self.0.lock().down_since {
            None => Availability::Up,
            Some(since) if since.elapsed() < JUST_DOWN => Availability::JustDown,
            Some(_) => Availability::Down,
        }
    }

    /// Records a success, and returns whether it ends an outage.
    pub(crate) fn note_success(&self, took: Duration) -> bool {
        let mut state = self.0.lock();
        state.latency = Some(state.latency.map_or(took, |latency| (7 * latency + took) / 8));
        state.probe_at = Some(Instant::now() + KEEP_WARM.mul_f32(rand::random_range(0.6..1.0)));
        state.in_doubt = false;
        state.probed = None;
        state.down_since.take().is_some()
    }

    /// Records a failure, and returns whether it begins an outage.
    pub(crate) fn note_failure(&self) -> bool {
        let mut state = self.0.lock();
        let now = Instant::now();
        let was_up = state.down_since.is_none();
        let outage = now - *state.down_since.get_or_insert(now);
        state.probe_at = Some(now + (outage / 2).clamp(MIN_PROBE_INTERVAL, MAX_PROBE_INTERVAL));
        was_up
    }

    /// Asks for a probe, to tell a silent path from a slow zone.
    pub(crate) fn doubt(&self) {
        let mut state = self.0.lock();
        if state.down_since.is_none() && !state.in_doubt {
            state.in_doubt = true;
            state.probe_at = None;
        }
    }

    /// Whether it is down, or a probe that should have been quick is still out.
    pub(crate) fn is_suspect(&self) -> bool {
        let state = self.0.lock();
        state.down_since.is_some()
            || state.probed.is_some_and(|probed| probed.elapsed() > MIN_HEDGE_DELAY)
    }

    /// Returns a running mean over whole exchanges, the target's work included.
    pub(crate) fn latency(&self) -> Option<Duration> {
        self.0.lock().latency
    }

    pub(crate) fn has_worked(&self) -> bool {
        self.0.lock().latency.is_some()
    }

    pub(crate) fn needs_attention(&self) -> bool {
        let state = self.0.lock();
        state.in_doubt || state.down_since.is_some()
    }

    /// Whether a probe is due. If so, no other is until that one has had its time.
    pub(crate) fn claim_probe(&self, probe_time: Duration) -> bool {
        let mut state = self.0.lock();
        let now = Instant::now();
        let is_due = state.probe_at.is_none_or(|due| due <= now);
        if is_due {
            state.probe_at = Some(now + probe_time);
            state.probed = Some(now);
        }
        is_due
    }

    pub(crate) fn hedge_delay(&self) -> Duration {
        self.0.lock().latency.map_or(MAX_HEDGE_DELAY, |latency| {
            (4 * latency).clamp(MIN_HEDGE_DELAY, MAX_HEDGE_DELAY)
        })
    }
}
