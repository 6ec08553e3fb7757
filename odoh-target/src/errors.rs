//! Counts the target's errors by kind. No kind tells a name or a client's address.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;

/// The counters of failed requests and failed resolutions. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct ErrorCounts(Family<[(&'static str, &'static str); 1], Counter>);

impl ErrorCounts {
    pub(crate) fn register(&self, registry: &mut Registry) {
        let help = "Failed requests and resolutions, by kind";
        registry.register("odoh_target_errors", help, self.0.clone());
    }

    pub(crate) fn count(&self, kind: &'static str) {
        self.0.get_or_create(&[("error", kind)]).inc();
    }
}
