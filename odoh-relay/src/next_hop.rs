//! Sends requests to next hops, and accounts for their outcomes.

use http::StatusCode;
use odoh_daemon::metrics::{HopOutcome, NextHops};
use odoh_transport::Authority;
use odoh_transport::client::{Fetch, FetchError};
use odoh_transport::server::Response;
use prometheus_client::registry::Registry;
use tokio::time::Instant;

use crate::error::RelayError;
use crate::settings::RelaySettings;

/// The metrics and the failure log for each next hop. They survive a reload.
pub(crate) struct HopMonitor(NextHops<Authority>);

impl HopMonitor {
    pub(crate) fn new(registry: &mut Registry) -> Self {
        let hops = NextHops::new("next_hop");
        hops.register("odoh_relay_next_hop", registry);
        Self(hops)
    }

    /// Sends a request, and returns the response. The body of a 200 must pass `check`.
    pub(crate) async fn fetch(
        &self,
        RelaySettings { client, policy, .. }: &RelaySettings,
        fetch: &Fetch,
        check: impl FnOnce(&[u8]) -> Result<(), RelayError>,
    ) -> Result<Response, RelayError> {
        let sent = Instant::now();
        let fetched = client.fetch(fetch).await.map_err(RelayError::from).and_then(|response| {
            if response.status() == StatusCode::OK {
                check(response.body())?;
            }
            Ok(response)
        });
        let hop = &fetch.url().authority;
        if let Some(outcome) = outcome_of(&fetched) {
            self.0.record(hop, policy.names(&hop.host), sent, outcome);
        }
        fetched
    }
}

/// Returns what a result says about the next hop, or `None` if the cause is the relay's own.
fn outcome_of(fetched: &Result<Response, RelayError>) -> Option<HopOutcome<'_>> {
    let error = match fetched {
        // Any web server can send an empty 200, so that earns no label.
        Ok(response) if response.status() == StatusCode::OK && !response.body().is_empty() => {
            return Some(HopOutcome::Answered);
        }
        Err(RelayError::Upstream(error)) => error,
        _ => return Some(HopOutcome::Error),
    };
    match error {
        FetchError::Busy => None,
        FetchError::ResponseTimeout => Some(HopOutcome::Timeout),
        FetchError::Protocol | FetchError::ResponseTooLarge | FetchError::ResponseIncomplete => {
            Some(HopOutcome::Error)
        }
        FetchError::Prohibited
        | FetchError::Lookup
        | FetchError::LookupTimeout
        | FetchError::Unreachable
        | FetchError::ConnectTimeout
        | FetchError::Refused
        | FetchError::Certificate
        | FetchError::Tls
        | FetchError::Broken => Some(HopOutcome::Unreachable(error)),
    }
}
