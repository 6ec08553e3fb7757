//! Totals of replies. No label holds a name or an address.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::registry::Registry;

use crate::replier::Reply;

/// Where a reply came from.
#[derive(Clone, Copy)]
pub(crate) enum Source {
    Local,
    Blocked,
    Cache,
    Stale,
    Upstream,
}

const SOURCES: [&str; 5] = ["local", "blocked", "cache", "stale", "upstream"];
const RCODES: [&str; 7] =
    ["NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED", "other"];

pub(crate) struct Metrics {
    family: Family<[(&'static str, &'static str); 2], Counter>,
    /// The family's members, so that counting takes no look-up and no lock.
    replies: [[Counter; RCODES.len()]; SOURCES.len()],
}

impl Default for Metrics {
    fn default() -> Self {
        let family = Family::<_, Counter>::default();
        let of = |source| {
            RCODES.map(|rcode| family.get_or_create_owned(&[("source", source), ("rcode", rcode)]))
        };
        Self { replies: SOURCES.map(of), family }
    }
}

impl Metrics {
    pub(crate) fn register(&self, registry: &mut Registry) {
        registry.register(
            "odoh_dns_replies",
            "Replies, by source and response code",
            self.family.clone(),
        );
    }

    pub(crate) fn count(&self, (source, reply): Reply) -> Vec<u8> {
        let rcode = reply.get(3).map_or(0, |flags| usize::from(flags & 0xf));
        self.replies[source as usize][rcode.min(RCODES.len() - 1)].inc();
        reply
    }
}
