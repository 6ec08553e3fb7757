//! Metrics whose values are kept elsewhere and read on demand, and metrics by next hop.

mod next_hops;

use std::fmt;

use prometheus_client::encoding::{EncodeMetric, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

pub use next_hops::{HopOutcome, NextHops};

/// A Prometheus metric that calls a function for its value, so it costs nothing between scrapes.
pub struct CallbackMetric {
    metric_type: MetricType,
    read: Box<dyn Fn() -> u64 + Send + Sync>,
}

/// The former name of [`CallbackMetric`].
#[deprecated(note = "use `CallbackMetric`")]
pub type Reading = CallbackMetric;

impl CallbackMetric {
    /// Creates a gauge, for a value that can rise and fall.
    pub fn gauge(read: impl Fn() -> u64 + Send + Sync + 'static) -> Self {
        Self { metric_type: MetricType::Gauge, read: Box::new(read) }
    }

    /// Creates a counter, for a value that never falls.
    pub fn counter(read: impl Fn() -> u64 + Send + Sync + 'static) -> Self {
        Self { metric_type: MetricType::Counter, read: Box::new(read) }
    }
}

impl EncodeMetric for CallbackMetric {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> fmt::Result {
        let value = (self.read)();
        match self.metric_type {
            MetricType::Counter => encoder.encode_counter::<NoLabelSet, _, u64>(&value, None),
            _ => encoder.encode_gauge(&value),
        }
    }

    fn metric_type(&self) -> MetricType {
        self.metric_type
    }
}

impl fmt::Debug for CallbackMetric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CallbackMetric").field(&(self.read)()).finish()
    }
}
