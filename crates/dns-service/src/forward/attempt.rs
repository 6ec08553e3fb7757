//! Records each exchange with a forwarding rule's resolver in the metrics and the log.

use odoh_daemon::metrics::{HopOutcome, NextHops};
use odoh_transport::client::FetchError;
use tokio::time::Instant;

use super::error::ExchangeError;

/// The metrics of the resolvers that names are forwarded to, by their configured form.
pub(crate) type UpstreamMetrics = NextHops<String>;

/// An exchange that has started. Dropping it unfinished counts as a timeout, as it does when
/// another resolver has answered first.
pub(super) struct Attempt<'a> {
    metrics: &'a UpstreamMetrics,
    /// The resolver's label. It is taken when the outcome is recorded.
    label: Option<String>,
    sent: Instant,
}

impl<'a> Attempt<'a> {
    pub(super) fn start(metrics: &'a UpstreamMetrics, label: String) -> Self {
        Self { metrics, label: Some(label), sent: Instant::now() }
    }

    /// Records that the exchange has ended, with `error` if it has failed.
    pub(super) fn finish(mut self, error: Option<&ExchangeError>) {
        self.record(match error {
            None => HopOutcome::Answered,
            Some(
                ExchangeError::Timeout | ExchangeError::Connection(FetchError::ResponseTimeout),
            ) => HopOutcome::Timeout,
            Some(
                error @ (ExchangeError::NoResolver
                | ExchangeError::Network(_)
                | ExchangeError::Connection(_)),
            ) => HopOutcome::Unreachable(error),
            Some(
                ExchangeError::Status(_) | ExchangeError::BadReply | ExchangeError::Declined(..),
            ) => HopOutcome::Error,
        });
    }

    fn record(&mut self, outcome: HopOutcome<'_>) {
        if let Some(label) = self.label.take() {
            self.metrics.record(&label, true, self.sent, outcome);
        }
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        self.record(HopOutcome::Timeout);
    }
}
