//! Captive portal mode, in which names go to the network's own resolvers for a few minutes, so that
//! the user can reach a Wi-Fi log-in page.
//!
//! `odoh-client portal` leaves a request in the state folder, and the daemon picks it up. This
//! needs no listener, and only someone who can write to that folder can turn obliviousness off.

use std::sync::Arc;
use std::time::Duration;

use odoh_daemon::{FileWatch, StateDir, StateFile};
use odoh_dns_service::{Service, Upstream};
use odoh_resolver::{Clock, SystemClock};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

/// The longest that captive portal mode may last. It is ample for a log-in.
pub(crate) const MAX_DURATION: Duration = Duration::from_secs(30 * 60);
/// How soon the log says that captive portal mode has ended.
const END_CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// How long the command waits for the daemon. The daemon ignores older requests, so that a file
/// left behind cannot turn obliviousness off at a later start.
pub(crate) const REQUEST_LIFETIME: Duration = Duration::from_secs(5);
/// How often the log repeats its warning while captive portal mode is on.
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

/// A request from `odoh-client portal` to the daemon.
#[derive(Serialize, Deserialize)]
pub(crate) struct Request {
    /// How long captive portal mode is to last. Zero ends it.
    pub(crate) seconds: u64,
    /// When the request was made, in seconds since 1970.
    pub(crate) made: u64,
}

impl StateFile for Request {
    const NAME: &str = "portal.json";
    const VERSION: u32 = 1;
}

/// Carries out requests as they appear, and warns in the log while captive portal mode is on.
pub(crate) async fn watch_for_requests<U: Upstream>(service: Arc<Service<U>>, state: StateDir) {
    let mut warned_at: Option<Instant> = None;
    let mut watch = FileWatch::default();
    loop {
        watch.watch(&[state.path(Request::NAME)]);
        if let Ok(Some(Request { seconds, made })) = state.peek() {
            if SystemClock.unix_time().abs_diff(made) <= REQUEST_LIFETIME.as_secs() {
                service.set_captive_portal_mode(Duration::from_secs(seconds).min(MAX_DURATION));
                if seconds > 0 {
                    // Warn at once, with the new duration.
                    warned_at = None;
                }
            }
            let _ = state.remove(Request::NAME);
        }
        match service.captive_portal_left() {
            Some(left)
                if warned_at.is_none_or(|warned_at| warned_at.elapsed() >= REMINDER_INTERVAL) =>
            {
                let left = left.as_secs_f64().ceil();
                tracing::warn!(
                    "CAPTIVE PORTAL MODE IS ON for {left} s: names go to the network's resolvers, NOT obliviously"
                );
                warned_at = Some(Instant::now());
            }
            None if warned_at.take().is_some() => {
                tracing::warn!("captive portal mode is off: queries are oblivious again")
            }
            _ => {}
        }
        let pause = if warned_at.is_some() { END_CHECK_INTERVAL } else { Duration::MAX };
        let _ = timeout(pause, watch.changed()).await;
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn version_1_opens_whole() {
        odoh_testnet::opens_whole::<super::Request>(include_str!(
            "../../tests/state-v1/portal.json"
        ));
    }
}
