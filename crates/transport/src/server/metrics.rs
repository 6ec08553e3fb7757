//! The server's Prometheus metrics.
//!
//! No label value comes from a peer, so the number of series is fixed and none identifies anyone.

use std::time::Duration;

use http::StatusCode;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::handler::Refusal;
use crate::latency::Latency;

/// A family of counters with one label.
type LabelledCounters = Family<[(&'static str, &'static str); 1], Counter>;

const STATUS_CLASSES: [&str; 6] = ["1xx", "2xx", "3xx", "4xx", "5xx", "other"];

/// The index of `5xx` in [`STATUS_CLASSES`].
const SERVER_ERRORS: usize = 4;

/// What a server has answered since it started.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct ResponseCounts {
    /// The number of responses of any status.
    pub all: u64,
    /// The number of responses with a 5xx status.
    pub server_errors: u64,
    /// The time that all responses took together.
    pub time: Duration,
}

pub(super) struct Metrics {
    responses: LabelledCounters,
    /// The counters of `responses`, in the order of [`STATUS_CLASSES`]. Holding them here saves a
    /// look-up and a lock for each response.
    classes: [Counter; STATUS_CLASSES.len()],
    refusals: LabelledCounters,
    durations: Latency,
    connections: Gauge,
}

/// Counts a connection as open until it is dropped.
pub(super) struct OpenConnection(Gauge);

impl Metrics {
    pub(super) fn new() -> Self {
        let responses = LabelledCounters::default();
        let classes =
            STATUS_CLASSES.map(|class| responses.get_or_create_owned(&[("class", class)]));
        Self {
            responses,
            classes,
            refusals: Family::default(),
            durations: Latency::default(),
            connections: Gauge::default(),
        }
    }

    pub(super) fn register(&self, registry: &mut Registry) {
        registry.register(
            "odoh_http_responses",
            "Responses, by class of status",
            self.responses.clone(),
        );
        registry.register(
            "odoh_http_refusals",
            "Requests and connections turned away",
            self.refusals.clone(),
        );
        registry.register(
            "odoh_http_response_seconds",
            "Time taken to respond",
            self.durations.clone(),
        );
        registry.register("odoh_http_connections", "Open connections", self.connections.clone());
    }

    pub(super) fn response_counts(&self) -> ResponseCounts {
        ResponseCounts {
            all: self.classes.iter().map(Counter::get).sum(),
            server_errors: self.classes[SERVER_ERRORS].get(),
            time: self.durations.sum(),
        }
    }

    pub(super) fn count_open_connection(&self) -> OpenConnection {
        self.connections.inc();
        OpenConnection(self.connections.clone())
    }

    pub(super) fn count_response(&self, status: StatusCode, took: Duration) {
        let class = usize::from(status.as_u16() / 100 - 1).min(STATUS_CLASSES.len() - 1);
        self.classes[class].inc();
        self.durations.observe(took);
    }

    /// Counts a connection that was refused or evicted because of a connection limit.
    pub(super) fn count_refused_connection(&self) {
        self.count_refusal("connections");
    }

    pub(super) fn count_refused_request(&self, refusal: Refusal) {
        self.count_refusal(match refusal {
            Refusal::Malformed | Refusal::BodyTooLarge | Refusal::BodyTooSlow => "bad_request",
            Refusal::OverRate => "rate",
            Refusal::Overloaded => "overload",
            Refusal::Unauthenticated | Refusal::Forbidden => "access",
        });
    }

    fn count_refusal(&self, reason: &'static str) {
        self.refusals.get_or_create(&[("reason", reason)]).inc();
    }
}

impl Drop for OpenConnection {
    fn drop(&mut self) {
        self.0.dec();
    }
}
