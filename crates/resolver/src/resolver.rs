//! Resolves a question: from the caches if possible, otherwise by iteration and validation.

use std::io::{self, BufRead, Write};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use odoh_fair::Holder;
use odoh_wire::{Answer, Name, Question, Rtype, TtlBounds};
use parking_lot::RwLock;
use tokio::time::Instant;

use crate::alias_chain::AliasChain;
use crate::budget::Budget;
use crate::cache::{FailureCache, NsecCache, RecordCache, Share};
use crate::iterator::{Iteration, IterativeResolver, Progress, QuestionState, Reply};
use crate::key_fetcher::KeyFetcher;
use crate::lookup::{Content, LookupResult, Security, Validated, authority_name};
use crate::trace::{Step, Tracer};
use crate::validator::Validator;
use crate::{
    AnchorState, Clock, Cost, Event, Failure, FlushScope, Forwarder, Options, Settings,
    StubValidator, Transport, saved,
};

/// A caching, DNSSEC-validating recursive resolver, which concurrent tasks can share.
pub struct Resolver {
    iterator: Arc<IterativeResolver>,
    validator: Arc<Validator>,
    records: RecordCache,
    /// `None` if aggressive use of NSEC and NSEC3 records is turned off.
    nsec_cache: Option<NsecCache>,
    failures: FailureCache,
    last_flush: RwLock<Option<Instant>>,
    ttl: TtlBounds,
    ttl_jitter: bool,
    tracer: Tracer,
}

/// The outcome of resolving one question, and the work that it took.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Resolution {
    /// The answer, or the reason for SERVFAIL. An answer always includes its DNSSEC records.
    pub outcome: Result<Answer, Failure>,
    /// The upstream queries and cryptographic work that the question caused before its outcome.
    pub cost: Cost,
}

impl Resolver {
    /// Creates a resolver with empty caches. It sends nothing until a question needs it, not even
    /// the priming query for the root.
    pub fn new(settings: &Settings, transport: Arc<dyn Transport>, clock: Arc<dyn Clock>) -> Self {
        Self::build(settings, transport, clock, Tracer::default())
    }

    /// Creates a resolver that reports each step to `observer`. Events contain query names, so they
    /// must not be logged.
    pub fn traced(
        settings: &Settings,
        transport: Arc<dyn Transport>,
        clock: Arc<dyn Clock>,
        observer: impl Fn(Event) + Send + Sync + 'static,
    ) -> Self {
        Self::build(settings, transport, clock, Tracer::new(observer))
    }

    fn build(
        settings: &Settings,
        transport: Arc<dyn Transport>,
        clock: Arc<dyn Clock>,
        tracer: Tracer,
    ) -> Self {
        let bytes = |share: Share| share.of(settings.cache_bytes);
        let nsec_cache = NsecCache::new(bytes(Share::Nsec), clock.clone());
        Self {
            iterator: IterativeResolver::new(settings, transport, clock.clone(), tracer.clone())
                .into(),
            validator: Validator::new(settings, clock.clone(), tracer.clone()).into(),
            records: RecordCache::new(bytes(Share::Records), clock.clone()),
            nsec_cache: settings.aggressive_nsec.then_some(nsec_cache),
            failures: FailureCache::new(bytes(Share::Failures), clock),
            last_flush: RwLock::default(),
            ttl: settings.ttl,
            ttl_jitter: settings.ttl_jitter,
            tracer,
        }
    }

    /// Resolves a question of class IN, within [`QUESTION_TIME`](crate::limits::QUESTION_TIME).
    ///
    /// Priming, and lookups of further name servers, may continue on the runtime after the answer.
    pub async fn resolve(&self, question: &Question, options: Options) -> Resolution {
        self.resolve_for(Holder::LOCAL, question, options).await
    }

    /// Resolves a question as [`resolve`](Self::resolve) does, and counts its queries toward the
    /// share of `holder`.
    pub async fn resolve_for(
        &self,
        holder: Holder,
        question: &Question,
        options: Options,
    ) -> Resolution {
        let state = QuestionState::new(self.iterator.clock.now(), holder);
        // No time-out is needed here, because every wait for a server ends at the deadline.
        let outcome = {
            let keys = KeyFetcher::new(&self.iterator, &state);
            keys.alongside(pin!(self.follow_aliases(question, options, &keys))).await
        };
        if self.may_cache_for(&state) {
            self.failures.record(question, outcome.as_ref().err().copied());
        }
        let cost = state.budget.cost();
        self.iterator.complete_in_background(state);
        Resolution { outcome, cost }
    }

    /// Tracks key rollovers of the trust anchors (RFC 5011), and passes each new state to `save`.
    ///
    /// This never returns. An anchor is refreshed only after a question has used it.
    pub async fn follow_anchors(&self, save: impl FnMut(AnchorState)) {
        self.follow_anchors_via(|_| None, save).await;
    }

    /// Tracks key rollovers like [`follow_anchors`](Self::follow_anchors), but fetches an anchor's
    /// keys from the forwarder that `forwarder_for` returns for its zone, if there is one.
    pub async fn follow_anchors_via<'a>(
        &self,
        forwarder_for: impl Fn(&Name) -> Option<&'a dyn Forwarder>,
        mut save: impl FnMut(AnchorState),
    ) {
        loop {
            let zone = self.validator.anchors().next_due(&mut save).await;
            match forwarder_for(&zone) {
                Some(forwarder) => self.stub_validator().refresh(&zone, forwarder).await,
                None => {
                    let state = QuestionState::new(self.iterator.clock.now(), Holder::LOCAL);
                    let keys = KeyFetcher::new(&self.iterator, &state);
                    self.validator.refresh_anchor(&zone, &keys, &state.budget).await;
                }
            }
        }
    }

    /// Writes the cached delegations, validated keys, and addresses and round-trip times of name
    /// servers. The output names the zones that have been asked about, so keep it private.
    pub fn save(&self, out: &mut dyn Write) -> io::Result<()> {
        saved::write(out, &self.iterator, &self.validator)
    }

    /// Restores what [`save`](Self::save) wrote `downtime` ago, and returns the number of entries
    /// that are still valid. Keys are dropped if the trust anchors have changed or rolled over.
    ///
    /// The input is trusted like the resolver's own memory. The caller must check that it is
    /// intact, and was saved under the same [`Settings`].
    pub fn restore(&self, input: &mut dyn BufRead, downtime: Duration) -> io::Result<usize> {
        saved::read(input, downtime, &self.iterator, &self.validator)
    }

    /// Forgets all that could answer for a name in `scope`: records, denials, keys, delegations and
    /// failures. This walks through every cache, so it belongs on a thread that may block.
    pub fn flush(&self, scope: &FlushScope) {
        *self.last_flush.write() = Some(self.iterator.clock.now());
        self.iterator.flush(scope);
        self.validator.flush(scope);
        self.records.flush(scope);
        self.nsec_cache.iter().for_each(|nsec_cache| nsec_cache.flush(scope));
        self.failures.clear();
    }

    /// Describes what the caches hold for `name`, with one line for each entry.
    pub fn describe_cached(&self, name: &Name) -> Vec<String> {
        let mut lines: Vec<_> = self.records.describe(name).collect();
        lines.extend(self.failures.describe(name));
        lines.sort();
        lines.extend(self.iterator.describe_delegation(name));
        lines.extend(self.validator.describe_zone(name));
        lines
    }

    /// Returns the cached failure with which `question` would end now, if there is one.
    pub fn cached_failure(&self, question: &Question) -> Option<Failure> {
        let cached = self.records.get(&question.name, question.rtype);
        match cached.map(|validated| validated.security) {
            Some(Security::Bogus(reason)) => Some(reason.into()),
            Some(_) => None,
            None => self.failures.get(question),
        }
    }

    /// Returns a stub validator that shares this resolver's trust anchors and key cache.
    pub fn stub_validator(&self) -> StubValidator {
        StubValidator { validator: self.validator.clone(), ttl: self.ttl }
    }

    /// Returns the number of queries to name servers that have timed out.
    pub fn timeouts(&self) -> u64 {
        self.iterator.timeouts()
    }

    /// Estimates the bytes that the resolver's caches hold.
    pub fn cache_bytes(&self) -> u64 {
        let nsec_cache = self.nsec_cache.as_ref().map_or(0, NsecCache::bytes);
        let own = self.records.bytes() + self.failures.bytes() + nsec_cache;
        own + self.iterator.cache_bytes() + self.validator.cache_bytes()
    }

    async fn follow_aliases(
        &self,
        question: &Question,
        options: Options,
        keys: &KeyFetcher<'_>,
    ) -> Result<Answer, Failure> {
        let rtype = question.rtype;
        let mut chain = AliasChain::new(question, options);
        let mut last_reply = None;
        loop {
            let name = chain.current_name();
            let cached = self.lookup_cached(name, rtype, &keys.state.budget);
            let link = match cached.filter(|link| link.ttl >= options.min_ttl_left) {
                Some(link) => link,
                // The failure cache comes second, so that a failed prefetch does not hide records
                // that are still fresh.
                None => match self.failures.get(question) {
                    Some(failure) => return Err(failure),
                    None => self.lookup_upstream(name, rtype, &mut last_reply, keys).await?,
                },
            };
            let security = link.security;
            self.tracer.emit(|| Step::Verdict {
                name: name.clone(),
                rtype,
                security: security.to_string(),
            });
            if let Some(answer) = chain.push(link)? {
                return self.validator.apply_sentinel(question, options, answer);
            }
        }
    }

    /// Looks for cached records, then for a cached NXDOMAIN at or above the name (RFC 8020), then
    /// for NSEC or NSEC3 records that settle the question (RFC 8198).
    fn lookup_cached(&self, name: &Name, rtype: Rtype, budget: &Budget) -> Option<Validated> {
        self.records.get(name, rtype).or_else(|| {
            // Ignore denials from above the closest stub zone or trust anchor. A private zone may
            // exist although the public DNS proves that it does not.
            let authority_name = authority_name(name, rtype);
            let anchor = self.validator.anchors().above(&authority_name)?;
            let top = self.iterator.stub_above(&authority_name).into_iter().fold(anchor, Name::max);
            self.records.nxdomain_cut(name, rtype, &top).or_else(|| {
                self.nsec_cache.as_ref()?.synthesize(name, rtype, &top, &self.records, budget)
            })
        })
    }

    /// Resolves one name by iteration, then validates and caches the result. Bogus data is fetched
    /// again from other servers while the budget allows.
    ///
    /// `last_reply` is the reply that held the previous alias. It often holds the alias target too,
    /// which saves a query.
    async fn lookup_upstream(
        &self,
        name: &Name,
        rtype: Rtype,
        last_reply: &mut Option<Arc<Reply>>,
        keys: &KeyFetcher<'_>,
    ) -> Result<Validated, Failure> {
        let previous_reply =
            last_reply.as_ref().filter(|reply| self.iterator.may_answer(reply, name, keys.state));
        if let Some(lookup) = previous_reply.and_then(|reply| reply.positive_result(name, rtype)) {
            let validated = self.validate_lookup(lookup, keys).await?;
            if !matches!(validated.security, Security::Bogus(_)) {
                return Ok(self.cache(validated, keys.state));
            }
        }
        let mut iteration = Iteration::new(&self.iterator, name, rtype, keys.state);
        let mut bogus = None;
        loop {
            self.prefetch_keys(iteration.zone(), &authority_name(name, rtype), keys);
            let reply = match iteration.next().await {
                Ok(Progress::Answer(reply)) => reply,
                Ok(Progress::Referral) => continue,
                Ok(Progress::AncestorNxDomain(lookup)) => {
                    match self.nxdomain_cut(*lookup, name, rtype, keys).await? {
                        Some(validated) => return Ok(validated),
                        None => continue,
                    }
                }
                // The servers that were not heard may have good data, so nothing is cached.
                Err(failure) if failure.aborts_question() => return bogus.ok_or(failure),
                // If the retries ran out of servers, the bogus data is the more useful outcome.
                Err(failure) => {
                    return bogus.map(|bogus| self.cache(bogus, keys.state)).ok_or(failure);
                }
            };
            let mut lookup = reply.result_for(name, rtype);
            let verdict = self.validator.validate(&mut lookup, keys, &keys.state.budget).await?;
            let validated = Validated::new(lookup, verdict.security, self.ttl);
            if !(verdict.try_other_server && keys.state.budget.try_charge_restart()) {
                *last_reply = Some(reply);
                return Ok(self.cache(validated, keys.state));
            }
            iteration.reject(reply.server);
            bogus = Some(validated);
        }
    }

    /// Starts to fetch the keys that `subject` will need, as far down as `zone`.
    fn prefetch_keys(&self, zone: &Name, subject: &Name, keys: &KeyFetcher<'_>) {
        let has_ds = |zone: &Name| self.iterator.has_ds(zone, keys.state);
        for zone in self.validator.missing_keys(zone, subject, has_ds) {
            keys.prefetch(zone);
        }
    }

    /// Returns NXDOMAIN for `name` if the NXDOMAIN for its ancestor is secure (RFC 8020 §2). The
    /// rest of the name then need not be sent to any server.
    async fn nxdomain_cut(
        &self,
        ancestor: LookupResult,
        name: &Name,
        rtype: Rtype,
        keys: &KeyFetcher<'_>,
    ) -> Result<Option<Validated>, Failure> {
        let validated = self.validate_lookup(ancestor, keys).await?;
        let anchor = |name| self.validator.anchors().above(name);
        // Validation may have corrected the NXDOMAIN to NODATA. A name under a different trust
        // anchor is not covered by the ancestor's proof.
        let holds = validated.security == Security::Secure
            && matches!(validated.lookup.content, Content::NxDomain)
            && !validated.lookup.denies_single_name()
            && anchor(&validated.lookup.name) == anchor(name);
        Ok(holds.then(|| self.cache(validated, keys.state).with_question(name, rtype)))
    }

    async fn validate_lookup(
        &self,
        mut lookup: LookupResult,
        keys: &KeyFetcher<'_>,
    ) -> Result<Validated, Failure> {
        let verdict = self.validator.validate(&mut lookup, keys, &keys.state.budget).await?;
        Ok(Validated::new(lookup, verdict.security, self.ttl))
    }

    /// Returns false for a question that was in flight during a flush, as it may hold old data.
    fn may_cache_for(&self, state: &QuestionState) -> bool {
        !self.last_flush.read().is_some_and(|flush| state.started_before(flush))
    }

    fn cache(&self, mut validated: Validated, state: &QuestionState) -> Validated {
        // The jitter is drawn once for each fetch. If each answer had its own, many questions that
        // lead to the same record would average it out.
        if self.ttl_jitter {
            validated.ttl = crate::jittered_ttl(validated.ttl);
        }
        if !self.may_cache_for(state) {
            return validated;
        }
        self.records.insert(&validated);
        if let (Some(nsec_cache), Security::Secure) = (&self.nsec_cache, validated.security) {
            nsec_cache.insert(&validated);
        }
        validated
    }
}
