//! The service's metrics. No label holds a query name or a client's address.

use odoh_daemon::Totals;
use odoh_transport::Latency;
use odoh_wire::{Answer, Rcode};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;
use tokio::time::Instant;

use crate::answer::reply::{Reply, SOURCES, Source};
use crate::answer::via::Via;
use crate::forward::UpstreamMetrics;

/// The values of the `rcode` label, indexed by response code. The last stands for all higher codes.
const RCODES: [&str; 7] =
    ["NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED", "other"];

/// Counters by one label and the response code.
struct ByRcode<const N: usize> {
    family: Family<[(&'static str, &'static str); 2], Counter>,
    /// The family's members, so that counting takes no look-up and no lock.
    members: [[Counter; RCODES.len()]; N],
}

impl<const N: usize> ByRcode<N> {
    fn new(label: &'static str, values: [&'static str; N]) -> Self {
        let family = Family::<_, Counter>::default();
        let of = |value| {
            RCODES.map(|rcode| family.get_or_create_owned(&[(label, value), ("rcode", rcode)]))
        };
        Self { members: values.map(of), family }
    }
}

pub(crate) struct Metrics {
    replies: ByRcode<{ SOURCES.len() }>,
    queries: ByRcode<{ Via::NAMES.len() }>,
    verdicts: Family<[(&'static str, &'static str); 1], Counter>,
    refusals: Family<[(&'static str, &'static str); 1], Counter>,
    latency: Latency,
    pub(crate) upstreams: UpstreamMetrics,
}

impl Default for Metrics {
    fn default() -> Self {
        let verdicts = Family::<_, Counter>::default();
        // Create each series now, so that it is exported as zero before its first event.
        for verdict in ["secure", "insecure", "bogus"] {
            verdicts.get_or_create_owned(&[("verdict", verdict)]);
        }
        Self {
            replies: ByRcode::new("source", SOURCES),
            queries: ByRcode::new("transport", Via::NAMES),
            verdicts,
            refusals: Family::default(),
            latency: Latency::default(),
            upstreams: UpstreamMetrics::new("upstream"),
        }
    }
}

impl Metrics {
    pub(crate) fn register(&self, registry: &mut Registry) {
        let Self { replies, queries, verdicts, refusals, latency, upstreams } = self;
        upstreams.register("odoh_dns_upstream", registry);
        let registry = registry.sub_registry_with_prefix("odoh_dns");
        registry.register(
            "replies",
            "Replies, by source and response code",
            replies.family.clone(),
        );
        registry.register(
            "queries",
            "Queries, by transport and response code",
            queries.family.clone(),
        );
        registry.register("verdicts", "Fetched answers, by DNSSEC verdict", verdicts.clone());
        registry.register("refusals", "Queries refused to a device, by reason", refusals.clone());
        registry.register("response_seconds", "Time from a query to its reply", latency.clone());
    }

    /// Reads the counters that the dashboard shows.
    pub(crate) fn totals(&self) -> Totals {
        let from = |source: Source| self.replies.members[source as usize].iter().map(Counter::get);
        // Two sources share their counters, so the sums go over the transports instead.
        let by_transport = &self.queries.members;
        let servfail = usize::from(Rcode::SERVFAIL.0);
        let mut totals = Totals::default();
        totals.queries = by_transport.iter().flatten().map(Counter::get).sum();
        totals.failures = by_transport.iter().map(|by_rcode| by_rcode[servfail].get()).sum();
        totals.response_seconds = self.latency.sum().as_secs_f64();
        totals.cache_hits = Some(from(Source::Cache).sum());
        totals.blocked = Some(from(Source::Blocked).sum());
        totals
    }

    /// Counts a reply, and returns its bytes.
    pub(crate) fn count(&self, reply: Reply, via: Via, arrived: Instant) -> Vec<u8> {
        let rcode = usize::from(reply.rcode().0).min(RCODES.len() - 1);
        self.replies.members[reply.source as usize][rcode].inc();
        self.queries.members[via.index()][rcode].inc();
        self.latency.observe(arrived.elapsed());
        reply.message
    }

    pub(crate) fn count_refusal(&self, reason: &'static str) {
        self.refusals.get_or_create(&[("reason", reason)]).inc();
    }

    pub(crate) fn count_verdict(&self, answer: &Answer) {
        let verdict = match answer {
            Answer { error: Some(error), .. } if error.code.is_bogus() => "bogus",
            Answer { authentic: true, .. } => "secure",
            Answer { rcode, .. } if rcode.is_answer() => "insecure",
            _ => return,
        };
        self.verdicts.get_or_create(&[("verdict", verdict)]).inc();
    }
}
