//! A lock-free latency histogram for Prometheus.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use prometheus_client::encoding::{EncodeMetric, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

/// The buckets' upper bounds in microseconds. They range from a cache hit to a timeout, and the
/// last one stands for infinity.
const BUCKETS: [u64; 10] =
    [100, 1_000, 4_000, 16_000, 64_000, 256_000, 1_024_000, 4_096_000, 16_384_000, u64::MAX];

/// A histogram of durations, exported in seconds. Clones share their counts.
///
/// Recording takes no lock, because every request on every core records into the same histogram.
#[derive(Clone, Debug, Default)]
pub struct Latency(Arc<Counts>);

#[derive(Debug, Default)]
struct Counts {
    /// The sum of all recorded durations.
    nanoseconds: AtomicU64,
    buckets: [AtomicU64; BUCKETS.len()],
}

impl Latency {
    /// Records one duration.
    pub fn observe(&self, time: Duration) {
        let bucket = BUCKETS.iter().position(|bound| time.as_micros() <= (*bound).into());
        let bucket = bucket.unwrap_or(BUCKETS.len() - 1);
        self.0.buckets[bucket].fetch_add(1, Relaxed);
        self.0.nanoseconds.fetch_add(time.as_nanos() as u64, Relaxed);
    }

    /// Returns the sum of all recorded durations.
    pub fn sum(&self) -> Duration {
        Duration::from_nanos(self.0.nanoseconds.load(Relaxed))
    }
}

impl EncodeMetric for Latency {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> fmt::Result {
        let seconds = |bound| if bound == u64::MAX { f64::INFINITY } else { bound as f64 / 1e6 };
        let counts = self.0.buckets.iter().map(|count| count.load(Relaxed));
        let buckets: Vec<_> = BUCKETS.map(seconds).into_iter().zip(counts).collect();
        let count = buckets.iter().map(|(_, count)| count).sum();
        encoder.encode_histogram::<NoLabelSet>(self.sum().as_secs_f64(), count, &buckets, None)
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}
