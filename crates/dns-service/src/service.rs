//! The path from a query to its reply.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use odoh_merge::{Limits, Merger, Overloaded, Ticket};
use odoh_policy::drop_private_addresses;
use odoh_wire::{Query, Rejected};
use parking_lot::RwLock;
use prometheus_client::registry::Registry;
use tokio::time::timeout;

use crate::cache::{AnswerCache, Entry, Freshness, Moment};
use crate::metrics::{Metrics, Source};
use crate::replier::Replier;
use crate::{Lookup, Settings, Upstream};

/// A target sees only relays, so waiters cannot be capped by address. These caps keep a held-back
/// answer from releasing an unbounded burst (DNSBomb, CVE-2024-33655).
const IN_FLIGHT: Limits = Limits {
    running: 4_096,
    waiters_each: 1_000,
    waiters: 16_384,
    evict_after: odoh_resolver::limits::EVICT_AFTER,
};

/// How long a fresh answer is awaited when there is a stale one (RFC 8767 §5).
const STALE_AFTER: Duration = Duration::from_millis(1_800);

pub struct Service<U> {
    upstream: U,
    settings: RwLock<Arc<Settings>>,
    metrics: Metrics,
    cache: AnswerCache,
    in_flight: Merger<Lookup, Arc<Entry>>,
}

/// How far a query gets without waiting.
pub(crate) enum Begun {
    Done(Option<Vec<u8>>),
    Waiting(Waiting),
}

pub(crate) struct Waiting {
    query: Query,
    limit: usize,
    ticket: Result<Ticket<Arc<Entry>>, Overloaded>,
    stale: Option<Arc<Entry>>,
}

/// How a query arrived.
#[derive(Clone, Copy)]
pub(crate) enum Via {
    Udp(IpAddr),
    Tcp(IpAddr),
    /// Inside another protocol, which has room for a reply of this many bytes.
    Tunnel(usize),
}

impl<U: Upstream> Service<U> {
    pub fn new(upstream: U, settings: Settings) -> Arc<Self> {
        let (cache, in_flight) = (AnswerCache::new(settings.cache.size.0), Merger::new(IN_FLIGHT));
        let settings = RwLock::new(Arc::new(settings));
        Arc::new(Self { upstream, settings, metrics: Metrics::default(), cache, in_flight })
    }

    /// Takes over all but the cache's size. Lists hold at once, for cached answers too.
    pub fn reload(&self, settings: Settings) {
        let filters_rebinding = settings.rebind_protection;
        let old = std::mem::replace(&mut *self.settings.write(), Arc::new(settings));
        if old.rebind_protection != filters_rebinding {
            self.cache.clear();
        }
    }

    pub fn register_metrics(&self, registry: &mut Registry) {
        self.metrics.register(registry);
    }

    fn settings(&self) -> Arc<Settings> {
        self.settings.read().clone()
    }

    /// Answers a query in at most `limit` bytes. `None` if the packet is to be met with silence.
    pub async fn answer(self: &Arc<Self>, packet: &[u8], limit: usize) -> Option<Vec<u8>> {
        self.complete(self.begin(packet, Via::Tunnel(limit))).await
    }

    pub(crate) async fn complete(&self, begun: Begun) -> Option<Vec<u8>> {
        match begun {
            Begun::Done(reply) => reply,
            Begun::Waiting(waiting) => Some(self.finish(waiting).await),
        }
    }

    pub(crate) fn begin(self: &Arc<Self>, packet: &[u8], via: Via) -> Begun {
        let done = |reply| Begun::Done(Some(self.metrics.count(reply)));
        let query = match Query::decode(packet) {
            Ok(query) => query,
            Err(Rejected::Ignore) => return Begun::Done(None),
            Err(Rejected::Reply(error)) => return done((Source::Local, error)),
        };
        let (limit, client) = match via {
            Via::Udp(client) => (query.udp_limit(), Some(client)),
            Via::Tcp(client) => (odoh_wire::MAX_MESSAGE_SIZE, Some(client)),
            Via::Tunnel(limit) => (limit, None),
        };
        let settings = self.settings();
        let replier = Replier { query: &query, limit, settings: &settings };
        if let Some(reply) = replier.refusal(client).or_else(|| replier.local_answer()) {
            return done(reply);
        }
        let (dnssec_ok, checking_disabled) = (query.dnssec_ok(), query.checking_disabled());
        let lookup = Lookup { question: query.question.clone(), dnssec_ok, checking_disabled };
        let cached = self
            .cache
            .get(&lookup)
            .and_then(|entry| Some((entry.freshness(Moment::now())?, entry)));
        let stale = match cached {
            Some((Freshness::Fresh { age }, entry)) => {
                if let Some(left) = entry.claim_prefetch(age).filter(|_| settings.cache.prefetch) {
                    drop(self.fetch(lookup, left + 2));
                }
                return done(replier.fresh(Source::Cache, &entry, age));
            }
            Some((Freshness::Stale { refresh_due }, entry)) if settings.cache.serve_stale => {
                if !refresh_due {
                    return done(replier.stale(&entry));
                }
                Some(entry)
            }
            _ => None,
        };
        Begun::Waiting(Waiting { query, limit, ticket: self.fetch(lookup, 0), stale })
    }

    pub(crate) async fn finish(&self, Waiting { query, limit, ticket, stale }: Waiting) -> Vec<u8> {
        let fetched = async { ticket?.wait().await };
        let fetched = match stale {
            None => fetched.await,
            Some(_) => timeout(STALE_AFTER, fetched).await.unwrap_or(Err(Overloaded)),
        };
        let replier = Replier { query: &query, limit, settings: &self.settings() };
        self.metrics.count(match (fetched, stale) {
            (Ok(entry), stale) if stale.is_none() || !entry.is_outage() => {
                replier.fresh(Source::Upstream, &entry, 0)
            }
            (_, Some(stale)) => {
                stale.note_failed_refresh(Moment::now());
                replier.stale(&stale)
            }
            (_, None) => replier.overloaded(),
        })
    }

    fn fetch(
        self: &Arc<Self>,
        lookup: Lookup,
        min_ttl_left: u32,
    ) -> Result<Ticket<Arc<Entry>>, Overloaded> {
        let service = self.clone();
        self.in_flight.join(lookup.clone(), || async move {
            let mut answer = service.upstream.resolve(&lookup, min_ttl_left).await;
            if !lookup.dnssec_ok {
                answer.strip_dnssec(lookup.question.rtype);
            }
            let settings = service.settings();
            if settings.rebind_protection
                && !settings.special_use.is_delegated(&lookup.question.name)
            {
                drop_private_addresses(&mut answer);
            }
            let entry = Arc::new(Entry::new(&lookup, &answer, Moment::now()));
            service.cache.update(lookup, &entry);
            entry
        })
    }
}
