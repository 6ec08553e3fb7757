//! The figures that the dashboard draws. They come from the counters that `/metrics` shows.

use std::collections::VecDeque;
use std::time::Duration;

use odoh_transport::server::ResponseCounts;
use parking_lot::Mutex;
use serde::Serialize;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

/// The time between two samples of the history.
const INTERVAL: Duration = Duration::from_secs(5);
/// The time between two samples while nothing is being answered, so that an idle daemon sleeps.
const IDLE_INTERVAL: Duration = Duration::from_secs(60);
/// The time that the history covers.
const SPAN: Duration = Duration::from_secs(600);

/// What a daemon has answered since it started.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Totals {
    /// The number of queries that were answered, with any result.
    pub queries: u64,
    /// The number of queries that got SERVFAIL, or in a relay a 5xx status.
    pub failures: u64,
    /// The time that all queries took together.
    pub response_seconds: f64,
    /// The number of answers from the cache, or `None` if the daemon has no cache.
    pub cache_hits: Option<u64>,
    /// The number of blocked queries, or `None` if the daemon cannot block.
    pub blocked: Option<u64>,
}

impl From<ResponseCounts> for Totals {
    fn from(responses: ResponseCounts) -> Self {
        Self {
            queries: responses.all,
            failures: responses.server_errors,
            response_seconds: responses.time.as_secs_f64(),
            ..Self::default()
        }
    }
}

/// A function that reads a daemon's counters.
pub(crate) type ReadTotals = Box<dyn Fn() -> Totals + Send + Sync>;

/// The totals at one moment.
#[derive(Clone, Copy, Serialize)]
pub(super) struct Sample {
    uptime_seconds: f64,
    #[serde(flatten)]
    totals: Totals,
}

/// The recent samples of a daemon's totals.
pub(super) struct History {
    started: Instant,
    read: Option<ReadTotals>,
    samples: Mutex<VecDeque<Sample>>,
    /// Signals that someone looks at the history, and so wants every sample.
    viewed: Notify,
}

impl History {
    pub(super) fn new(read: Option<ReadTotals>) -> Self {
        Self { started: Instant::now(), read, samples: Mutex::default(), viewed: Notify::new() }
    }

    /// Takes a sample at each interval, for as long as the future is polled.
    pub(super) async fn record(&self) {
        let mut earlier_queries = None;
        loop {
            let sample = self.now();
            self.push(sample);
            let queries = Some(sample.totals.queries);
            if std::mem::replace(&mut earlier_queries, queries) == queries {
                let _ = timeout(IDLE_INTERVAL - INTERVAL, self.viewed.notified()).await;
            }
            sleep(INTERVAL).await;
        }
    }

    fn push(&self, sample: Sample) {
        let mut samples = self.samples.lock();
        samples.retain(|old| sample.uptime_seconds - old.uptime_seconds < SPAN.as_secs_f64());
        samples.push_back(sample);
    }

    /// Returns the recorded samples, with the oldest first.
    pub(super) fn samples(&self) -> VecDeque<Sample> {
        self.viewed.notify_one();
        self.samples.lock().clone()
    }

    /// Reads the counters.
    pub(super) fn now(&self) -> Sample {
        Sample {
            uptime_seconds: self.started.elapsed().as_millis() as f64 / 1e3,
            totals: self.read.as_ref().map(|read| read()).unwrap_or_default(),
        }
    }
}
