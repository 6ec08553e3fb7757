//! `odoh-client portal`, for the log-in page of a hotel's Wi-Fi.
//!
//! The command leaves a request in the state folder, and the daemon takes it. So it needs no
//! listener, and only someone with the rights to that folder can turn obliviousness off.

use std::sync::Arc;
use std::time::Duration;

use odoh_daemon::{StateDir, StateFile};
use odoh_dns_service::{Service, Upstream};
use odoh_resolver::{Clock, SystemClock};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

/// Ample for a log-in.
pub(crate) const LONGEST: Duration = Duration::from_secs(30 * 60);
pub(crate) const POLL: Duration = Duration::from_millis(500);
/// How long the command waits for the daemon. An older request is one that was left behind.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);
const REMINDER: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
pub(crate) struct Request {
    /// Zero closes it.
    pub(crate) seconds: u64,
    /// Seconds since 1970.
    pub(crate) made: u64,
}

impl StateFile for Request {
    const NAME: &str = "portal.json";
    const VERSION: u32 = 1;
}

/// The daemon's side. Takes requests, and says in the log for as long as the portal is open.
pub(crate) async fn attend<U: Upstream>(service: Arc<Service<U>>, state: StateDir) {
    let mut said: Option<Instant> = None;
    loop {
        if let Ok(Some(Request { seconds, made })) = state.peek() {
            if SystemClock.unix_time().abs_diff(made) <= PATIENCE.as_secs() {
                service.open_portal(Duration::from_secs(seconds).min(LONGEST));
                said = said.filter(|_| seconds == 0);
            }
            let _ = state.remove(Request::NAME);
        }
        match service.portal_left() {
            Some(left) if said.is_none_or(|said| said.elapsed() >= REMINDER) => {
                let left = left.as_secs_f64().ceil();
                tracing::warn!(
                    "THE PORTAL IS OPEN for {left} s: names go to the network's resolvers, NOT obliviously"
                );
                said = Some(Instant::now());
            }
            None if said.take().is_some() => {
                tracing::warn!("the portal is closed: queries are oblivious again")
            }
            _ => {}
        }
        sleep(POLL).await;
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
