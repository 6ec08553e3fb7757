//! The state that all of a server's listeners and connections share.

use std::sync::Arc;
use std::time::Duration;

use odoh_fair::FairLimit;
use parking_lot::RwLock;
use prometheus_client::registry::Registry;

use super::connection_table::ConnectionTable;
use super::counters::SourceCounter;
use super::handler::Handler;
use super::metrics::{Metrics, ResponseCounts};
use super::permit::InFlight;
use super::rules::{ActiveRules, Rules};
use crate::tasks::Tasks;

/// An HTTP server: one [`Handler`] behind any number of listeners, which share its [`Rules`].
pub struct Server {
    pub(super) handler: Arc<dyn Handler>,
    active_rules: RwLock<Arc<ActiveRules>>,
    /// Enforces the limit on all connections, by eviction.
    pub(super) connection_table: Arc<ConnectionTable>,
    /// Enforces the limit on each source's connections.
    pub(super) connections: SourceCounter,
    pub(super) in_flight: InFlight,
    /// Requests whose bodies are slow to arrive.
    pub(super) slow_bodies: FairLimit,
    pub(super) metrics: Metrics,
    pub(super) tasks: Tasks,
}

impl Server {
    /// Creates a server without listeners. The listeners that [`listen`](Self::listen) adds run
    /// under `tasks`.
    pub fn new(handler: Arc<dyn Handler>, rules: Rules, tasks: &Tasks) -> Arc<Self> {
        Arc::new(Self {
            handler,
            active_rules: RwLock::new(Arc::new(rules.into())),
            connection_table: Arc::default(),
            connections: SourceCounter::default(),
            in_flight: InFlight::default(),
            // Each of these bodies is late already, so the oldest may always give way.
            slow_bodies: FairLimit::new(Duration::ZERO),
            metrics: Metrics::new(),
            tasks: tasks.clone(),
        })
    }

    /// Replaces the rules, and resets every source's rate limit.
    ///
    /// Access control and the rate limit apply from the next request on, even on open connections.
    /// An open connection keeps its stream limit and its deadlines.
    pub fn set_rules(&self, rules: Rules) {
        *self.active_rules.write() = Arc::new(rules.into());
    }

    pub(super) fn active_rules(&self) -> Arc<ActiveRules> {
        self.active_rules.read().clone()
    }

    /// Adds the server's `odoh_http_*` metrics to `registry`.
    pub fn register_metrics(&self, registry: &mut Registry) {
        self.metrics.register(registry);
    }

    /// Reads the counters behind the `odoh_http_responses` metric.
    pub fn response_counts(&self) -> ResponseCounts {
        self.metrics.response_counts()
    }
}
