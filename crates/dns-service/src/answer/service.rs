//! The path from a query to its reply.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use odoh_daemon::StateDir;
use odoh_daemon::metrics::Reading;
use odoh_merge::{Limits, Merger, Overloaded, Ticket};
use odoh_policy::drop_private_addresses;
use odoh_transport::server::{Guest, Permit, Refusal};
use odoh_wire::{Answer, ErrorCode, Query, Question, Rcode, Rejected};
use parking_lot::RwLock;
use prometheus_client::registry::Registry;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use crate::answer::reply::{self as replier, Replier, Reply, Source};
use crate::answer::snapshot::{Detour, InForce, Step, Way};
use crate::answer::upstream::{Lookup, Outreach, Upstream};
use crate::answer::via::Via;
use crate::cache::memory::{AnswerCache, Entry, Freshness, Key, Moment, Scope};
use crate::inspect::metrics::Metrics;
use crate::inspect::recent::Recent;
use crate::lists::download::saved::saved_lists;
use crate::settings::Settings;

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
    pub(crate) upstream: U,
    pub(crate) outreach: Option<Outreach>,
    in_force: RwLock<Arc<InForce>>,
    pub(crate) reloaded: Notify,
    /// Where downloaded lists are kept, once they are.
    pub(crate) list_copies: OnceLock<StateDir>,
    metrics: Metrics,
    pub(crate) recent: Recent,
    pub(crate) cache: Arc<AnswerCache>,
    in_flight: Merger<Key, Arc<Entry>>,
    pub(crate) key_fetches: Merger<Question, Answer>,
}

/// How far a query gets without waiting.
pub(crate) enum Begun {
    Done(Option<Vec<u8>>),
    Waiting(Waiting),
}

pub(crate) struct Waiting {
    query: Query,
    detour: Option<Box<Detour>>,
    via: Via,
    arrived: Instant,
    ticket: Result<Ticket<Arc<Entry>>, Overloaded>,
    stale: Option<Arc<Entry>>,
}

impl<U: Upstream> Service<U> {
    /// One that asks no one but its upstream: it can follow no route and download no list.
    pub fn new(upstream: U, settings: Settings) -> Arc<Self> {
        Self::build(upstream, settings, None)
    }

    pub fn reaching_out(upstream: U, settings: Settings, outreach: Outreach) -> Arc<Self> {
        Self::build(upstream, settings, Some(outreach))
    }

    fn build(upstream: U, settings: Settings, outreach: Option<Outreach>) -> Arc<Self> {
        Arc::new(Self {
            upstream,
            outreach,
            cache: AnswerCache::new(settings.cache.size.0).into(),
            in_force: RwLock::new(InForce::new(settings).into()),
            reloaded: Notify::new(),
            list_copies: OnceLock::new(),
            metrics: Metrics::default(),
            recent: Recent::default(),
            in_flight: Merger::new(IN_FLIGHT),
            key_fetches: Merger::new(IN_FLIGHT),
        })
    }

    /// Takes over all but the cache's size. Lists hold at once, for cached answers too.
    pub fn reload(&self, settings: Settings) {
        let keeps_cache = settings.caches_like(&self.settings());
        let held = &self.in_force().downloaded;
        let saved = self
            .list_copies
            .get()
            .map(|state| saved_lists(&settings, state, |url| !held.contains_key(url)));
        self.change(|in_force| {
            in_force.settings = settings.into();
            in_force.downloaded.extend(saved.into_iter().flatten());
        });
        if !keeps_cache {
            self.cache.clear();
        }
        self.reloaded.notify_one();
    }

    /// Gives what was in force before, so that large lists are freed outside the lock.
    pub(crate) fn change(&self, change: impl FnOnce(&mut InForce)) -> Arc<InForce> {
        let mut in_force = self.in_force.write();
        let changed = in_force.changed(change).into();
        std::mem::replace(&mut in_force, changed)
    }

    pub fn register_metrics(&self, registry: &mut Registry) {
        self.metrics.register(registry);
        let cache = self.cache.clone();
        let bytes = Reading::gauge(move || cache.bytes());
        registry.register("odoh_dns_cache_bytes", "Memory that cached answers take", bytes);
    }

    pub(crate) fn in_force(&self) -> Arc<InForce> {
        self.in_force.read().clone()
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.in_force.read().settings.clone()
    }

    /// Answers a query in at most `limit` bytes. `None` if the packet is to be met with silence.
    pub async fn answer(self: &Arc<Self>, packet: &[u8], limit: usize) -> Option<Vec<u8>> {
        self.complete(self.begin(packet, Via::Oblivious(limit))).await
    }

    pub(crate) async fn complete(&self, begun: Begun) -> Option<Vec<u8>> {
        match begun {
            Begun::Done(reply) => reply,
            Begun::Waiting(waiting) => Some(self.finish(waiting).await),
        }
    }

    /// Answers within a server's limits. The permit is to be held until the reply is written.
    pub(crate) async fn answer_guest(
        self: &Arc<Self>,
        packet: Vec<u8>,
        via: Via,
        guest: &Guest,
    ) -> Option<(Vec<u8>, Permit)> {
        let refused = |refusal| Some((self.turn_away(&packet, via, refusal)?, Permit::default()));
        let mut permit = match guest.permit() {
            Ok(permit) => permit,
            Err(refusal) => return refused(refusal),
        };
        let reply = self.complete(self.begin(&packet, via)).await?;
        guest.hold(&mut permit, reply.len()).map_or_else(refused, |()| Some((reply, permit)))
    }

    fn turn_away(&self, packet: &[u8], via: Via, refusal: Refusal) -> Option<Vec<u8>> {
        let reason = match refusal {
            Refusal::Unauthenticated | Refusal::Forbidden => ErrorCode::PROHIBITED.because(""),
            _ => ErrorCode::OTHER.because("too many queries"),
        };
        let reply = via.decode(packet).ok()?.error(Rcode::REFUSED, Some(&reason));
        Some(self.metrics.count((Source::Local, reply), via, Instant::now()))
    }

    fn conclude(&self, query: &Query, reply: Reply, via: Via, arrived: Instant) -> Vec<u8> {
        self.recent.note(&query.question, &reply, arrived);
        self.metrics.count(reply, via, arrived)
    }

    pub(crate) fn begin(self: &Arc<Self>, packet: &[u8], via: Via) -> Begun {
        let (arrived, in_force) = (Instant::now(), self.in_force());
        let mut query = match via.decode(packet) {
            Ok(query) => query,
            Err(Rejected::Ignore) => return Begun::Done(None),
            Err(Rejected::Reply(error)) => {
                return Begun::Done(Some(self.metrics.count(
                    (Source::Rejected, error),
                    via,
                    arrived,
                )));
            }
        };
        if let Some(reply) = replier::refusal(&query, via.plain_client(), &in_force) {
            return Begun::Done(Some(self.conclude(&query, reply, via, arrived)));
        }
        let (step, detour) = in_force.decide(&query.question, query.dnssec_ok());
        let scope = match step {
            Step::Ask(way) => scope_of(&mut query, via, way, &in_force),
            Step::Answer(_) | Step::Block => None,
        };
        let replier = Replier {
            query: &query,
            limit: via.limit(&query),
            in_force: &in_force,
            detour: detour.as_deref(),
        };
        let reply = match step {
            Step::Answer(answer) => replier.local(answer),
            Step::Block => replier.blocked("the name is on a block list"),
            Step::Ask(_) => {
                let question =
                    detour.as_ref().map_or(&query.question, |detour| &detour.question).clone();
                let (dnssec_ok, checking_disabled) = (query.dnssec_ok(), query.checking_disabled());
                let key = Key { lookup: Lookup { question, dnssec_ok, checking_disabled }, scope };
                match self.recall(&key, &replier) {
                    Ok(reply) => reply,
                    Err(stale) => {
                        let ticket = self.fetch(key, 0);
                        return Begun::Waiting(Waiting {
                            query,
                            detour,
                            via,
                            arrived,
                            ticket,
                            stale,
                        });
                    }
                }
            }
        };
        Begun::Done(Some(self.conclude(&query, reply, via, arrived)))
    }

    /// The reply from the cache, or else the stale answer to fall back on.
    fn recall(
        self: &Arc<Self>,
        key: &Key,
        replier: &Replier<'_>,
    ) -> Result<Reply, Option<Arc<Entry>>> {
        let (entry, settings) =
            (self.cache.get(key).ok_or(None)?, &replier.in_force.settings.cache);
        match entry.freshness(Moment::now()).ok_or(None)? {
            Freshness::Fresh { age } => {
                if let Some(left) = entry.claim_prefetch(age).filter(|_| settings.prefetch) {
                    drop(self.fetch(key.clone(), left + 2));
                }
                Ok(replier.fresh(Source::Cache, &entry, age))
            }
            Freshness::Stale { .. } if !settings.serve_stale => Err(None),
            Freshness::Stale { refresh_due: true } => Err(Some(entry)),
            Freshness::Stale { refresh_due: false } => Ok(replier.stale(&entry)),
        }
    }

    pub(crate) async fn finish(&self, waiting: Waiting) -> Vec<u8> {
        let Waiting { query, detour, via, arrived, ticket, stale } = waiting;
        let fetched = async { ticket?.wait().await };
        let fetched = match stale {
            None => fetched.await,
            Some(_) => timeout(STALE_AFTER, fetched).await.unwrap_or(Err(Overloaded)),
        };
        let in_force = &self.in_force();
        let replier = Replier {
            query: &query,
            limit: via.limit(&query),
            in_force,
            detour: detour.as_deref(),
        };
        let reply = match (fetched, stale) {
            (Ok(entry), stale) if stale.is_none() || !entry.is_outage() => {
                replier.fresh(Source::Upstream, &entry, 0)
            }
            (_, Some(stale)) => {
                stale.note_failed_refresh(Moment::now());
                replier.stale(&stale)
            }
            (_, None) => replier.overloaded(),
        };
        self.conclude(&query, reply, via, arrived)
    }

    fn fetch(
        self: &Arc<Self>,
        key: Key,
        min_ttl_left: u32,
    ) -> Result<Ticket<Arc<Entry>>, Overloaded> {
        let service = self.clone();
        self.in_flight.join(key.clone(), || async move {
            let (in_force, lookup) = (service.in_force(), &key.lookup);
            let mut answer = service.resolve(&key, &in_force, min_ttl_left).await;
            service.metrics.count_verdict(&answer);
            if !lookup.dnssec_ok {
                answer.strip_dnssec(lookup.question.rtype);
            }
            // A portal's page is at a private address.
            if !key.is_for_portal()
                && in_force.settings.guards_against_rebinding(&lookup.question.name)
            {
                drop_private_addresses(&mut answer);
            }
            let entry = Arc::new(Entry::new(lookup, &answer, Moment::now()));
            // A reload may have emptied the cache of such answers since.
            if service.settings().caches_like(&in_force.settings) {
                service.cache.update(key, &entry);
            }
            entry
        })
    }
}

/// What the answer will hold for, if not for everyone. The reply says so too.
fn scope_of(query: &mut Query, via: Via, way: Way<'_>, in_force: &InForce) -> Option<Box<Scope>> {
    // Whoever seals a query does not mean to be placed.
    let subnet = query.subnet().filter(|_| !matches!(via, Via::Oblivious(_)));
    let scope = in_force.scope(way, subnet)?;
    if let Scope::Only(Some(subnet), _) = *scope {
        query.set_scope(subnet.prefix());
    }
    Some(scope)
}
