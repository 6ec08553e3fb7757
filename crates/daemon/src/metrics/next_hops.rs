//! Counts requests by the server that they went to, and logs failures to reach one.
//!
//! A relay's clients choose its next hops, so the labels and the log lines are both bounded.

use std::collections::HashMap;
use std::fmt::Display;
use std::hash::Hash;
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use odoh_transport::rate::{Bucket, Rate};
use parking_lot::RwLock;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;
use tokio::time::Instant;

/// The most servers that have a label of their own. There are about 150 public targets.
const MAX_LABELS: usize = 256;
/// The label of all servers that have none of their own. No host name has brackets.
const OTHER: &str = "(other)";
/// How long a label must have been unused before it makes room for another.
const UNUSED_FOR: Duration = Duration::from_secs(3_600);
/// How often the failures of a server with a label are logged.
const LOG_RATE: Rate = Rate { burst: NonZeroU32::MIN, every: Duration::from_secs(60) };
/// How often the failures of all other servers together are logged.
const OTHERS_LOG_RATE: Rate =
    Rate { burst: NonZeroU32::new(5).expect("not zero"), every: Duration::from_secs(20) };

/// The silence from which a timeout is logged. After less, another server may just have been
/// faster.
const LONG_SILENCE: Duration = Duration::from_secs(2);

/// The values of the `outcome` label, in the order of [`HopOutcome::index`].
const OUTCOMES: [&str; 4] = ["answered", "error", "unreachable", "timeout"];

/// How a request to a next hop ended.
#[derive(Clone, Copy)]
pub enum HopOutcome<'a> {
    /// The server gave a usable answer.
    Answered,
    /// The server responded, but with an error or with something unusable.
    Error,
    /// The server could not be reached or verified, for this reason. The reason is logged, so it
    /// must hold no query name and no client address.
    Unreachable(&'a dyn Display),
    /// The server had not responded when the request was given up.
    Timeout,
}

impl HopOutcome<'_> {
    fn index(self) -> usize {
        match self {
            Self::Answered => 0,
            Self::Error => 1,
            Self::Unreachable(_) => 2,
            Self::Timeout => 3,
        }
    }
}

/// The metrics of the servers that a daemon sends requests to, by a key `K` that names each.
pub struct NextHops<K> {
    families: Families,
    labelled: RwLock<HashMap<K, Hop>>,
    other: Hop,
    started: Instant,
}

struct Families {
    /// The name of the label that holds a server's name.
    label: &'static str,
    requests: Family<[(&'static str, String); 2], Counter>,
    seconds: Family<[(&'static str, String); 1], Counter<f64, AtomicU64>>,
}

/// One server's members of the [`Families`].
struct Hop {
    requests: [Counter; OUTCOMES.len()],
    seconds: Counter<f64, AtomicU64>,
    /// The time of the latest request, in seconds since [`NextHops::started`].
    last_used: AtomicU64,
    log: Bucket,
}

impl Hop {
    fn record(&self, server: &dyn Display, outcome: HopOutcome<'_>, took: Duration) {
        self.requests[outcome.index()].inc();
        match outcome {
            HopOutcome::Answered => drop(self.seconds.inc_by(took.as_secs_f64())),
            HopOutcome::Unreachable(reason) if self.log.take() => {
                tracing::warn!("cannot reach {server}: {reason}");
            }
            HopOutcome::Timeout if took >= LONG_SILENCE && self.log.take() => {
                tracing::warn!("no response from {server} within {} s", took.as_secs());
            }
            _ => {}
        }
    }
}

impl Families {
    fn request_labels(&self, name: &str) -> [[(&'static str, String); 2]; OUTCOMES.len()] {
        OUTCOMES.map(|outcome| [(self.label, name.into()), ("outcome", outcome.into())])
    }

    fn add(&self, name: &str, log_rate: Rate) -> Hop {
        let labels = self.request_labels(name);
        Hop {
            requests: labels.map(|labels| self.requests.get_or_create_owned(&labels)),
            seconds: self.seconds.get_or_create_owned(&[(self.label, name.into())]),
            last_used: AtomicU64::new(0),
            log: Bucket::new(log_rate),
        }
    }

    fn remove(&self, name: &str) {
        for labels in self.request_labels(name) {
            self.requests.remove(&labels);
        }
        self.seconds.remove(&[(self.label, name.into())]);
    }
}

impl<K: Clone + Display + Eq + Hash> NextHops<K> {
    /// Creates the metrics, with `label` as the name of the label that holds a server's name.
    pub fn new(label: &'static str) -> Self {
        let families = Families { label, requests: Family::default(), seconds: Family::default() };
        let other = families.add(OTHER, OTHERS_LOG_RATE);
        Self { families, labelled: RwLock::default(), other, started: Instant::now() }
    }

    /// Adds `PREFIX_requests` and `PREFIX_answer_seconds` to `registry`.
    pub fn register(&self, prefix: &str, registry: &mut Registry) {
        let Families { requests, seconds, .. } = &self.families;
        let registry = registry.sub_registry_with_prefix(prefix);
        registry.register("requests", "Requests, by server and outcome", requests.clone());
        registry.register("answer_seconds", "Time that answered requests took", seconds.clone());
    }

    /// Records a request that was sent at `sent`. A server gets a label once it has answered, or at
    /// once if the configuration names it, so that made-up hosts take none.
    pub fn record(&self, server: &K, is_configured: bool, sent: Instant, outcome: HopOutcome<'_>) {
        let now = Instant::now();
        let uptime = now.duration_since(self.started).as_secs();
        let count = |hop: &Hop| {
            hop.last_used.store(uptime, Relaxed);
            hop.record(server, outcome, now - sent);
        };
        if let Some(hop) = self.labelled.read().get(server) {
            return count(hop);
        }
        if is_configured || matches!(outcome, HopOutcome::Answered) {
            self.add_label(server, uptime);
        }
        count(self.labelled.read().get(server).unwrap_or(&self.other));
    }

    fn add_label(&self, server: &K, uptime: u64) {
        let mut labelled = self.labelled.write();
        if labelled.len() >= MAX_LABELS {
            labelled.retain(|name, hop| {
                let unused_for = uptime.saturating_sub(hop.last_used.load(Relaxed));
                let is_kept = unused_for < UNUSED_FOR.as_secs();
                if !is_kept {
                    self.families.remove(&name.to_string());
                }
                is_kept
            });
        }
        if labelled.len() < MAX_LABELS {
            let add = || self.families.add(&server.to_string(), LOG_RATE);
            labelled.entry(server.clone()).or_insert_with(add).last_used.store(uptime, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use prometheus_client::encoding::text::encode_registry;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn labels_go_to_servers_that_answer_and_stay_bounded() {
        let hops = NextHops::new("hop");
        let mut registry = Registry::default();
        hops.register("test", &mut registry);
        let has_label = |number: usize| {
            let mut text = String::new();
            encode_registry(&mut text, &registry).unwrap();
            assert!(text.matches("outcome=\"answered\"").count() <= MAX_LABELS + 1);
            text.contains(&format!("hop=\"{number}\""))
        };
        hops.record(&999, false, Instant::now(), HopOutcome::Unreachable(&"made up"));
        for number in 0..300 {
            hops.record(&number, false, Instant::now(), HopOutcome::Answered);
        }
        assert_eq!([999, 0, 255, 256].map(has_label), [false, true, true, false]);
        tokio::time::advance(UNUSED_FOR).await;
        hops.record(&1, false, Instant::now(), HopOutcome::Timeout);
        hops.record(&256, true, Instant::now(), HopOutcome::Timeout);
        assert_eq!([0, 1, 256].map(has_label), [false, true, true]);
    }
}
