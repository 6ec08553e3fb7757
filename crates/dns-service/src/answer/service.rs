//! [`Service`], which takes a query through the pipeline to its reply.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use odoh_daemon::StateDir;
use odoh_daemon::metrics::CallbackMetric;
use odoh_fair::Holder;
use odoh_merge::{Limits, Merger, Overloaded, Ticket};
use odoh_transport::server::{AdmittedConnection, Permit, Refusal};
use odoh_wire::{Answer, ErrorCode, Query, Question, Rcode, Rejected};
use parking_lot::{Mutex, RwLock};
use prometheus_client::registry::Registry;
use tokio::time::{Instant, timeout};

use crate::answer::dns64;
use crate::answer::reply::{Reply, ReplyBuilder, Source, refusal};
use crate::answer::snapshot::{Decision, Destination, LocalAliasChain, Snapshot};
use crate::answer::upstream::{Egress, Lookup, Upstream};
use crate::answer::via::Via;
use crate::cache::memory::{AnswerCache, Entry, Freshness, Key, Scope};
use crate::cache::persister::Persister;
use crate::clock::Timestamp;
use crate::inspect::metrics::Metrics;
use crate::inspect::recent::RecentQueries;
use crate::lists::download::Downloads;
use crate::lists::download::saved::saved_lists;
use crate::settings::{FixedSettings, Settings};

/// The limits on look-ups in flight, at which the largest holder gives way. They also keep a
/// delayed answer from releasing an unbounded burst of replies (DNSBomb, CVE-2024-33655).
const IN_FLIGHT: Limits = Limits {
    running: 4_096,
    waiters_each: 1_000,
    waiters: 16_384,
    evict_after: odoh_resolver::limits::EVICT_AFTER,
};

/// How long a fresh answer is awaited when there is a stale one (RFC 8767 §5).
const STALE_AFTER: Duration = Duration::from_millis(1_800);

/// Seconds by which a prefetched answer must outlive the cached one. TTLs are rounded to whole
/// seconds, so with less the upstream's own cache could return the same answer again.
const PREFETCH_MARGIN: u32 = 2;

/// Answers DNS queries from local names, block lists, a cache, forwarding rules and an
/// [`Upstream`]. All of a daemon's listeners share one service.
pub struct Service<U> {
    pub(crate) upstream: U,
    pub(crate) egress: Option<Egress>,
    pub(crate) fixed: FixedSettings,
    snapshot: RwLock<Arc<Snapshot>>,
    pub(crate) downloads: Downloads,
    /// The folder of the saved copies of downloaded lists. Set when downloads start.
    pub(crate) saved_list_dir: OnceLock<StateDir>,
    pub(crate) metrics: Metrics,
    pub(crate) recent: RecentQueries,
    pub(crate) cache: Arc<AnswerCache>,
    /// Set if the cache is kept across restarts. The lock keeps a flush apart from loads and saves.
    pub(crate) persister: Mutex<Option<Persister>>,
    /// The look-ups in flight. Equal ones are merged.
    in_flight: Merger<Key, Arc<Entry>>,
    /// The validator's DS and DNSKEY look-ups in flight, by question and by whether they must stay
    /// with the upstream.
    pub(crate) key_fetches: Merger<(Question, bool), Answer>,
}

/// The outcome of the part of the pipeline that never waits. Most queries end there, which spares
/// the UDP listener a task for each.
pub(crate) enum Progress {
    /// The encoded reply, or `None` if the packet gets no reply.
    Done(Option<Vec<u8>>),
    Waiting(Waiting),
}

/// A query that waits for the upstream or for a forwarding rule's resolvers.
pub(crate) struct Waiting {
    query: Query,
    alias_chain: Option<Box<LocalAliasChain>>,
    via: Via,
    arrived: Instant,
    ticket: Result<Ticket<Arc<Entry>>, Overloaded>,
    /// The expired answer to fall back on.
    stale: Option<Arc<Entry>>,
    /// Whether the upstream decides how long the query waits. A forwarding rule has its own limit.
    is_for_upstream: bool,
}

impl<U: Upstream> Service<U> {
    /// Creates a service that asks only `upstream`. Names that match a forwarding rule get
    /// SERVFAIL, and no list is downloaded.
    pub fn new(upstream: U, settings: Settings) -> Arc<Self> {
        Self::build(upstream, settings, None)
    }

    /// Creates a service that can also forward names, download lists and validate answers.
    pub fn with_egress(upstream: U, settings: Settings, egress: Egress) -> Arc<Self> {
        Self::build(upstream, settings, Some(egress))
    }

    fn build(upstream: U, settings: Settings, egress: Option<Egress>) -> Arc<Self> {
        Arc::new(Self {
            upstream,
            egress,
            fixed: settings.fixed,
            cache: AnswerCache::new(settings.fixed.cache_bytes).into(),
            snapshot: RwLock::new(Snapshot::new(settings).into()),
            downloads: Downloads::default(),
            saved_list_dir: OnceLock::new(),
            metrics: Metrics::default(),
            recent: RecentQueries::default(),
            persister: Mutex::default(),
            in_flight: Merger::new(IN_FLIGHT),
            key_fetches: Merger::new(IN_FLIGHT),
        })
    }

    /// Replaces the settings in one step. New lists apply at once, to cached answers too. The cache
    /// keeps its size and TTL bounds, and is emptied if its answers are not valid under the new
    /// settings.
    pub fn reload(&self, settings: Settings) {
        let keeps_cache = settings.is_cache_compatible(&self.settings());
        // Load the saved copies of newly named lists first, so that they take effect together with
        // the settings.
        let held = &self.snapshot().downloaded;
        let saved = self
            .saved_list_dir
            .get()
            .map(|state| saved_lists(&settings, state, |remote| !held.contains_key(remote)));
        self.change(|snapshot| {
            snapshot.settings = settings.into();
            snapshot.downloaded.extend(saved.into_iter().flatten());
        });
        if !keeps_cache {
            self.cache.clear();
        }
        // A reload is also how an operator asks for fresh lists.
        self.downloads.request(self.settings().remote_lists());
    }

    /// Replaces the snapshot with a changed copy. Returns the old one, so that large lists are
    /// freed outside the lock.
    pub(crate) fn change(&self, change: impl FnOnce(&mut Snapshot)) -> Arc<Snapshot> {
        let mut snapshot = self.snapshot.write();
        let changed = snapshot.changed(change).into();
        std::mem::replace(&mut snapshot, changed)
    }

    /// Adds the service's `odoh_dns_*` metrics to `registry`.
    pub fn register_metrics(&self, registry: &mut Registry) {
        self.metrics.register(registry);
        let cache = self.cache.clone();
        let bytes = CallbackMetric::gauge(move || cache.bytes());
        registry.register("odoh_dns_cache_bytes", "Memory that cached answers take", bytes);
    }

    pub(crate) fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.read().clone()
    }

    /// Returns the current settings.
    pub fn settings(&self) -> Arc<Settings> {
        self.snapshot.read().settings.clone()
    }

    /// Answers the DNS query that was sealed in an ODoH message, in at most `limit` bytes. Returns
    /// `None` if the packet gets no reply, as when it is too short or is itself a reply.
    pub async fn answer(self: &Arc<Self>, packet: &[u8], limit: usize) -> Option<Vec<u8>> {
        self.answer_for(Holder::LOCAL, packet, limit).await
    }

    /// Answers a sealed query as [`answer`](Self::answer) does, and counts its look-up toward the
    /// share of `holder`.
    pub async fn answer_for(
        self: &Arc<Self>,
        holder: Holder,
        packet: &[u8],
        limit: usize,
    ) -> Option<Vec<u8>> {
        self.complete(self.begin(packet, Via::Oblivious(limit), holder)).await
    }

    /// Returns the reply to a query that [`begin`](Self::begin) has taken, and waits for it if
    /// necessary.
    pub(crate) async fn complete(&self, progress: Progress) -> Option<Vec<u8>> {
        match progress {
            Progress::Done(reply) => reply,
            Progress::Waiting(waiting) => Some(self.finish(waiting).await),
        }
    }

    /// Answers a DoT or DoQ query within the server's limits. The caller must hold the permit until
    /// the reply is written.
    pub(crate) async fn answer_within_limits(
        self: &Arc<Self>,
        packet: Vec<u8>,
        via: Via,
        connection: &AdmittedConnection,
    ) -> Option<(Vec<u8>, Permit)> {
        let refused = |refusal| Some((self.refuse(&packet, via, refusal)?, Permit::default()));
        let mut permit = match connection.permit() {
            Ok(permit) => permit,
            Err(refusal) => return refused(refusal),
        };
        let answering = self.complete(self.begin(&packet, via, connection.holder()));
        let reply = match connection.run_with(&permit, answering).await {
            Ok(reply) => reply?,
            Err(refusal) => return refused(refusal),
        };
        connection
            .reserve_response(&mut permit, reply.len())
            .map_or_else(refused, |()| Some((reply, permit)))
    }

    fn refuse(&self, packet: &[u8], via: Via, refusal: Refusal) -> Option<Vec<u8>> {
        let reason = match refusal {
            Refusal::Unauthenticated | Refusal::Forbidden => ErrorCode::PROHIBITED.because(""),
            _ => ErrorCode::OTHER.because("too many queries"),
        };
        let reply = via.decode(packet).ok()?.error(Rcode::REFUSED, Some(&reason));
        Some(self.metrics.count(Reply::new(Source::Local, reply), via, Instant::now()))
    }

    /// Records a reply in the recent queries and the metrics, and returns its bytes.
    fn record(&self, query: &Query, reply: Reply, via: Via, arrived: Instant) -> Vec<u8> {
        self.recent.note(&query.question, &reply, via.device(), arrived);
        self.metrics.count(reply, via, arrived)
    }

    /// Takes a query as far as it gets without waiting, and starts a look-up if one is needed.
    pub(crate) fn begin(self: &Arc<Self>, packet: &[u8], via: Via, holder: Holder) -> Progress {
        let arrived = Instant::now();
        let snapshot = self.snapshot();
        let snapshot = snapshot.for_device(via.device());
        let mut query = match via.decode(packet) {
            Ok(query) => query,
            Err(Rejected::Ignore) => return Progress::Done(None),
            Err(Rejected::Reply(error)) => {
                let reply = Reply::new(Source::Rejected, error);
                return Progress::Done(Some(self.metrics.count(reply, via, arrived)));
            }
        };
        let count_refusal = |reason| self.metrics.count_refusal(reason);
        if let Some(reply) = refusal(&query, via, snapshot, count_refusal) {
            return Progress::Done(Some(self.record(&query, reply, via, arrived)));
        }
        let (decision, alias_chain) = snapshot.decide(&query.question, query.dnssec_ok());
        let scope = match decision {
            Decision::Resolve(destination) => scope_of(&mut query, via, destination, snapshot),
            Decision::Answer(_) | Decision::Block => None,
        };
        let builder = ReplyBuilder {
            query: &query,
            limit: via.limit(&query),
            snapshot,
            alias_chain: alias_chain.as_deref(),
        };
        let reply = match decision {
            Decision::Answer(answer) => builder.local(answer),
            Decision::Block => builder.blocked_name(),
            Decision::Resolve(destination) => {
                let question = alias_chain
                    .as_ref()
                    .map_or(&query.question, |alias_chain| &alias_chain.question)
                    .clone();
                let lookup = Lookup {
                    question,
                    dnssec_ok: query.dnssec_ok(),
                    checking_disabled: query.checking_disabled(),
                };
                let key = Key { lookup, scope };
                match self.reply_from_cache(&key, &builder, holder) {
                    Ok(reply) => reply,
                    Err(stale) => {
                        let ticket = self.fetch(key, 0, holder);
                        return Progress::Waiting(Waiting {
                            query,
                            alias_chain,
                            via,
                            arrived,
                            ticket,
                            stale,
                            is_for_upstream: matches!(destination, Destination::Upstream),
                        });
                    }
                }
            }
        };
        Progress::Done(Some(self.record(&query, reply, via, arrived)))
    }

    /// Returns the reply from the cache. On a miss, the error holds the stale answer to fall back
    /// on, if there is one.
    fn reply_from_cache(
        self: &Arc<Self>,
        key: &Key,
        builder: &ReplyBuilder<'_>,
        holder: Holder,
    ) -> Result<Reply, Option<Arc<Entry>>> {
        let entry = self.cache.get(key).ok_or(None)?;
        let settings = &builder.snapshot.settings.cache;
        match entry.freshness(Timestamp::now()).ok_or(None)? {
            Freshness::Fresh { age } => {
                if settings.prefetch
                    && let Some(left) = entry.claim_prefetch(age)
                {
                    // The look-up goes on without a waiter, and updates the cache.
                    drop(self.fetch(key.clone(), left + PREFETCH_MARGIN, holder));
                }
                Ok(builder.fresh(Source::Cache, &entry, age))
            }
            Freshness::Stale { .. } if !settings.serve_stale => Err(None),
            Freshness::Stale { refresh_due: true } => Err(Some(entry)),
            Freshness::Stale { refresh_due: false } => Ok(builder.stale(&entry)),
        }
    }

    /// Waits for a pending query's answer, and builds the reply under the settings of that moment.
    pub(crate) async fn finish(&self, waiting: Waiting) -> Vec<u8> {
        let Waiting { query, alias_chain, via, arrived, ticket, stale, is_for_upstream } = waiting;
        let fetched = async { ticket?.wait().await };
        let fetched = match stale {
            None => tokio::select! {
                biased;
                fetched = fetched => fetched,
                failure = self.upstream.overdue(), if is_for_upstream => {
                    let question = query.question.clone();
                    let lookup = Lookup { question, dnssec_ok: false, checking_disabled: false };
                    Ok(Entry::new(&lookup, &failure, Timestamp::now()).into())
                }
            },
            Some(_) => timeout(STALE_AFTER, fetched).await.unwrap_or(Err(Overloaded)),
        };
        let snapshot = self.snapshot();
        let snapshot = snapshot.for_device(via.device());
        let builder = ReplyBuilder {
            query: &query,
            limit: via.limit(&query),
            snapshot,
            alias_chain: alias_chain.as_deref(),
        };
        let reply = match (fetched, stale) {
            (Ok(entry), stale) if stale.is_none() || !entry.is_outage() => {
                builder.fresh(Source::Upstream, &entry, 0)
            }
            (_, Some(stale)) => {
                stale.note_failed_refresh(Timestamp::now());
                builder.stale(&stale)
            }
            (_, None) => builder.overloaded(),
        };
        self.record(&query, reply, via, arrived)
    }

    /// Starts a look-up that caches its answer, or joins an equal one that is in flight.
    pub(crate) fn fetch(
        self: &Arc<Self>,
        key: Key,
        min_ttl_left: u32,
        holder: Holder,
    ) -> Result<Ticket<Arc<Entry>>, Overloaded> {
        let service = self.clone();
        self.in_flight.join_for(holder, key.clone(), || async move {
            let snapshot = service.snapshot();
            let flushes = service.cache.flush_count();
            let answer = match key.nat64() {
                Some(_) => {
                    Box::pin(service.resolve_with_dns64(&key, &snapshot, min_ttl_left)).await
                }
                None => service.resolve_and_filter(&key, &snapshot, min_ttl_left, holder).await,
            };
            let entry = Arc::new(Entry::new(&key.lookup, &answer, Timestamp::now()));
            // A reload or a flush during the look-up may have removed answers like this one.
            if service.settings().is_cache_compatible(&snapshot.settings)
                && service.cache.flush_count() == flushes
            {
                service.cache.update(key, &entry);
            }
            entry
        })
    }
}

/// Returns the cache scope of the query's answer, or `None` if the answer is valid for everyone.
/// Also sets the scope prefix length that the reply will carry (RFC 7871).
fn scope_of(
    query: &mut Query,
    via: Via,
    destination: Destination<'_>,
    snapshot: &Snapshot,
) -> Option<Box<Scope>> {
    // Ignore the EDNS Client Subnet of a sealed query, which would give the client's network away.
    let subnet = if matches!(via, Via::Oblivious(_)) { None } else { query.subnet() };
    let nat64 = snapshot.settings.nat64.as_ref().and_then(|nat64| dns64::scope_of(query, nat64));
    let scope = snapshot.scope(destination, subnet, nat64)?;
    if let Scope::Limited { subnet: Some(subnet), .. } = *scope {
        query.set_scope(subnet.prefix());
    }
    Some(scope)
}
