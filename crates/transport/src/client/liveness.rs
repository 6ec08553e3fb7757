//! Notices an HTTP/2 connection that has fallen silent, by the measure of its own round trip.
//!
//! While a request waits, the connection is pinged, so a server that is merely busy still sends
//! bytes. Silence is only a suspicion: the link may have become slow.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::io::InspectReader;

/// How long after its latest bytes a connection is pinged, if a request waits.
pub(super) const PING_AFTER: Duration = Duration::from_millis(700);
/// The least time allowed for the reply to a ping. It covers two lost packets on a fast link.
pub(super) const MIN_PING_TIME: Duration = Duration::from_millis(1_500);
/// The most time allowed for it, so that a connection is replaced within one request's time.
const MAX_PING_TIME: Duration = Duration::from_secs(8);

/// When a connection last received bytes, and how long that usually takes.
pub(super) struct Liveness {
    state: Mutex<State>,
    /// Signals the end of each silence.
    pub(super) revived: Notify,
}

struct State {
    heard_at: Instant,
    round_trip: Duration,
    /// The requests in flight.
    waiting: usize,
    /// When the number of requests in flight last rose from zero. A silence keeps it set.
    waiting_since: Option<Instant>,
}

/// Counts a request as waiting until it is dropped.
pub(super) struct Waiting<'a>(&'a Liveness);

impl State {
    /// Returns when the connection counts as silent unless it receives bytes before.
    fn silent_at(&self) -> Option<Instant> {
        let pinged_at = self.waiting_since?.max(self.heard_at + PING_AFTER);
        Some(pinged_at + (2 * self.round_trip).clamp(MIN_PING_TIME, MAX_PING_TIME))
    }

    fn is_silent(&self, now: Instant) -> bool {
        self.silent_at().is_some_and(|at| at <= now)
    }

    fn hear(&mut self, now: Instant) {
        if let Some(since) = self.waiting_since {
            let gap = now.saturating_duration_since(since.max(self.heard_at));
            // The gaps within a stream of replies are shorter than the round trip.
            if gap > self.round_trip || (since >= self.heard_at && self.waiting == 1) {
                self.round_trip = gap.max(self.round_trip / 2);
            }
        }
        self.heard_at = now;
        self.waiting_since.take_if(|_| self.waiting == 0);
    }
}

impl Liveness {
    /// Starts to watch a connection whose handshake took `round_trip`.
    pub(super) fn new(round_trip: Duration) -> Arc<Self> {
        let state = State { heard_at: Instant::now(), round_trip, waiting: 0, waiting_since: None };
        Arc::new(Self { state: state.into(), revived: Notify::new() })
    }

    /// Returns `stream`, with each read from it reported here.
    pub(super) fn watch<S>(
        self: &Arc<Self>,
        stream: S,
    ) -> impl AsyncRead + AsyncWrite + Unpin + use<S>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let liveness = self.clone();
        InspectReader::new(stream, move |bytes| {
            if !bytes.is_empty() {
                liveness.hear();
            }
        })
    }

    pub(super) fn begin_request(&self) -> Waiting<'_> {
        let mut state = self.state.lock();
        state.waiting += 1;
        state.waiting_since.get_or_insert_with(Instant::now);
        Waiting(self)
    }

    /// Returns when the connection counts as silent, or `None` if it owes no reply.
    pub(super) fn silent_at(&self) -> Option<Instant> {
        self.state.lock().silent_at()
    }

    pub(super) fn is_silent(&self, now: Instant) -> bool {
        self.state.lock().is_silent(now)
    }

    pub(super) fn heard_at(&self) -> Instant {
        self.state.lock().heard_at
    }

    pub(super) fn round_trip(&self) -> Duration {
        self.state.lock().round_trip
    }

    fn hear(&self) {
        let now = Instant::now();
        let mut state = self.state.lock();
        let was_silent = state.is_silent(now);
        state.hear(now);
        drop(state);
        if was_silent {
            self.revived.notify_waiters();
        }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.waiting -= 1;
        if state.waiting == 0 && !state.is_silent(Instant::now()) {
            state.waiting_since = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    fn millis(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    /// Sends a request after a pause, and returns the silence that it was allowed.
    async fn exchange(liveness: &Liveness, round_trip: Duration) -> Duration {
        advance(millis(5_000)).await;
        let _waiting = liveness.begin_request();
        let allowed = liveness.silent_at().unwrap() - Instant::now();
        advance(round_trip).await;
        liveness.hear();
        allowed
    }

    #[tokio::test(start_paused = true)]
    async fn the_allowed_silence_follows_the_round_trip_up_and_down() {
        let liveness = Liveness::new(millis(30));
        let mut allowed = Vec::new();
        for round_trip in [30, 3_000, 3_000, 30, 30, 30] {
            allowed.push(exchange(&liveness, millis(round_trip)).await.as_millis());
        }
        assert_eq!(allowed, [1_500, 1_500, 6_000, 6_000, 3_000, 1_500]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_silence_outlasts_its_request_and_ends_with_the_next_bytes() {
        let liveness = Liveness::new(millis(30));
        drop(liveness.begin_request());
        advance(millis(60_000)).await;
        assert!(!liveness.is_silent(Instant::now()), "an idle connection owes nothing");
        let waiting = liveness.begin_request();
        advance(MIN_PING_TIME).await;
        drop(waiting);
        assert!(liveness.is_silent(Instant::now()));
        liveness.hear();
        assert_eq!(liveness.silent_at(), None);
    }
}
