//! Recognises the faults of this machine or its network that stop all paths at once.

use std::fmt;
use std::time::Duration;

use odoh_transport::client::FetchError;

use super::error::AttemptError;
use super::machine::{Condition, PathStatus, Status};

const SECONDS_PER_HOUR: u64 = 3_600;

/// The likely reason why no path works. Its text says what to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trouble {
    CaptivePortal,
    /// The clock is behind by at least this much.
    ClockBehind(Duration),
}

impl Trouble {
    /// Reads the signs. `lookups_suggest_portal` is the bootstrap's part of them.
    pub(super) fn diagnose(
        status: &Status,
        clock_lag: Option<Duration>,
        lookups_suggest_portal: bool,
    ) -> Option<Self> {
        if status.has_working_path() {
            return None;
        }
        if let Some(lag) = clock_lag {
            return Some(Self::ClockBehind(lag));
        }
        let failures: Option<Vec<_>> = status.paths.iter().map(failure_to_connect).collect();
        let failures = failures?;
        // Something has accepted the connection, but could not prove to be the relay.
        let is_intercepted =
            |error: &FetchError| matches!(error, FetchError::Certificate | FetchError::Tls);
        let are_all_intercepted = !failures.is_empty() && failures.iter().all(is_intercepted);
        (are_all_intercepted || lookups_suggest_portal).then_some(Self::CaptivePortal)
    }

    /// Returns the value of `trouble.kind` in `/api/status`.
    pub(crate) fn kind(self) -> &'static str {
        match self {
            Self::CaptivePortal => "captive_portal",
            Self::ClockBehind(_) => "clock_behind",
        }
    }
}

fn failure_to_connect(path: &PathStatus) -> Option<FetchError> {
    match path.condition {
        Condition::Down(AttemptError::Relay(error)) => Some(error),
        _ => None,
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::CaptivePortal => f.write_str(
                "no relay can be reached, and this network seems to have a captive portal (a log-in \
                 page). Run `odoh-client portal`, and then log in with a browser. If it has none, a \
                 firewall or the relays are at fault",
            ),
            Self::ClockBehind(lag) => write!(
                f,
                "this machine's clock seems to be behind, as a server's certificate starts in about {} h. \
                 Until the clock is set, only the names in [clock] time_servers are resolved",
                lag.as_secs().div_ceil(SECONDS_PER_HOUR)
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::oblivious::machine::{PathId, RelayId, TargetId};

    fn diagnose(conditions: [&Condition; 2], lookups_suggest_portal: bool) -> Option<Trouble> {
        let id = PathId { relay: RelayId(0), target: TargetId(0), chain: 0 };
        let path =
            |condition: &Condition| PathStatus { id, condition: condition.clone(), key: None };
        let status = Status {
            paths: conditions.map(path).into(),
            has_tunnel: Default::default(),
            has_shown_address: false,
            is_fetching_keys: false,
        };
        Trouble::diagnose(&status, None, lookups_suggest_portal)
    }

    #[test]
    fn a_captive_portal_is_named_only_if_every_relay_fails_and_something_points_to_one() {
        let forged = &Condition::Down(FetchError::Certificate.into());
        let refused = &Condition::Down(FetchError::Refused.into());
        let bad_target = &Condition::Down(AttemptError::BadReply);
        let up = &Condition::Up(Duration::ZERO);
        assert_eq!(diagnose([forged, forged], false), Some(Trouble::CaptivePortal));
        assert_eq!(diagnose([refused, forged], true), Some(Trouble::CaptivePortal));
        assert_eq!(diagnose([refused, forged], false), None);
        assert_eq!(diagnose([forged, bad_target], true), None);
        assert_eq!(diagnose([forged, up], true), None);
    }
}
