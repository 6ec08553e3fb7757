//! From a question to its answer: caches first, then the iterator, then the validator.

use std::net::SocketAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use odoh_wire::{Answer, Name, Question, Rtype, TtlBounds};

use crate::alias_chain::{AliasChain, Next};
use crate::budget::Budget;
use crate::cache::{FailureCache, NsecCache, RecordCache, Share};
use crate::iterator::{Iteration, IterativeResolver, Progress, Reply};
use crate::lookup::{Content, LookupResult, Security, Validated, authority_name};
use crate::trace::{Step, Tracer};
use crate::validator::{KeySource, Validator};
use crate::{
    AnchorState, Clock, Cost, Event, Failure, Forwarder, Options, Settings, StubValidator,
    Transport, limits,
};

pub struct Resolver {
    iterator: IterativeResolver,
    validator: Arc<Validator>,
    records: RecordCache,
    nsec_cache: Option<NsecCache>,
    failures: FailureCache,
    ttl: TtlBounds,
    tracer: Tracer,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Resolution {
    /// An answer always holds its DNSSEC records.
    pub outcome: Result<Answer, Failure>,
    pub cost: Cost,
}

impl Resolver {
    /// Sends nothing: priming waits for the first question that needs the root.
    pub fn new(settings: &Settings, transport: Arc<dyn Transport>, clock: Arc<dyn Clock>) -> Self {
        Self::build(settings, transport, clock, Tracer::default())
    }

    /// A resolver that reports each step. Events hold names, so they are not for a log.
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
            iterator: IterativeResolver::new(settings, transport, clock.clone(), tracer.clone()),
            validator: Validator::new(settings, clock.clone(), tracer.clone()).into(),
            records: RecordCache::new(bytes(Share::Records), clock.clone()),
            nsec_cache: settings.aggressive_nsec.then_some(nsec_cache),
            failures: FailureCache::new(bytes(Share::Failures), clock),
            ttl: settings.ttl,
            tracer,
        }
    }

    /// Resolves a question of class IN, within [`limits::QUESTION_TIME`].
    pub async fn resolve(&self, question: &Question, options: Options) -> Resolution {
        let budget = Budget::default();
        let work = self.follow_aliases(question, options, &budget);
        let outcome =
            tokio::time::timeout(limits::QUESTION_TIME, work).await.unwrap_or(Err(Failure::Silent));
        self.failures.record(question, outcome.as_ref().err().copied());
        Resolution { outcome, cost: budget.cost() }
    }

    /// Follows the trust anchors' rollovers (RFC 5011), and hands each new state to `save`. Never
    /// returns. An anchor is left alone until a question has needed it.
    pub async fn follow_anchors(&self, save: impl FnMut(AnchorState)) {
        self.follow_anchors_via(|_| None, save).await;
    }

    /// The same, where `forwarder_for` may name a forwarder that is to be asked for an anchor's keys.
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
                    let budget = Budget::default();
                    self.validator.refresh_anchor(&zone, &self.key_source(&budget), &budget).await;
                }
            }
        }
    }

    /// One with this resolver's trust anchors and keys.
    pub fn stub_validator(&self) -> StubValidator {
        StubValidator { validator: self.validator.clone(), ttl: self.ttl }
    }

    /// How many queries to name servers have not been answered in time.
    pub fn timeouts(&self) -> u64 {
        self.iterator.timeouts()
    }

    /// About how many bytes the caches hold.
    pub fn cache_bytes(&self) -> u64 {
        let nsec_cache = self.nsec_cache.as_ref().map_or(0, NsecCache::bytes);
        let own = self.records.bytes() + self.failures.bytes() + nsec_cache;
        own + self.iterator.cache_bytes() + self.validator.cache_bytes()
    }

    async fn follow_aliases(
        &self,
        question: &Question,
        options: Options,
        budget: &Budget,
    ) -> Result<Answer, Failure> {
        let rtype = question.rtype;
        let mut name = question.name.clone();
        let mut chain = AliasChain::new(question, options);
        let mut last_reply = None;
        loop {
            let cached = self.lookup_cached(&name, rtype, budget);
            let link = match cached.filter(|link| link.ttl >= options.min_ttl_left) {
                Some(link) => link,
                None => match self.failures.get(question) {
                    Some(failure) => return Err(failure),
                    None => self.lookup_upstream(&name, rtype, &mut last_reply, budget).await?,
                },
            };
            let security = link.security;
            self.tracer.emit(|| Step::Verdict {
                name: name.clone(),
                rtype,
                security: security.to_string(),
            });
            match chain.push(link)? {
                Next::Name(target) => name = target,
                Next::Done(answer) => return Ok(answer),
            }
        }
    }

    fn lookup_cached(&self, name: &Name, rtype: Rtype, budget: &Budget) -> Option<Validated> {
        self.records.get(name, rtype).or_else(|| {
            // What lies above a stub zone or a trust anchor does not speak for the names in it.
            let authority_name = authority_name(name, rtype);
            let anchor = self.validator.anchors().above(&authority_name)?;
            let top = self.iterator.stub_above(&authority_name).into_iter().fold(anchor, Name::max);
            self.records.nxdomain_cut(name, rtype, &top).or_else(|| {
                self.nsec_cache.as_ref()?.synthesize(name, rtype, &top, &self.records, budget)
            })
        })
    }

    /// `last_reply` is the one that held the alias before, and often holds its target too.
    async fn lookup_upstream(
        &self,
        name: &Name,
        rtype: Rtype,
        last_reply: &mut Option<Reply>,
        budget: &Budget,
    ) -> Result<Validated, Failure> {
        let previous_reply =
            last_reply.as_ref().filter(|reply| self.iterator.may_answer(reply, name));
        if let Some(lookup) = previous_reply.and_then(|reply| reply.positive_result(name, rtype)) {
            let validated = self.validate_lookup(lookup, budget).await?;
            if !matches!(validated.security, Security::Bogus(_)) {
                return Ok(self.cache(validated));
            }
        }
        let mut iteration = Iteration::new(&self.iterator, name, rtype, budget);
        let mut bogus = None;
        loop {
            let reply = match iteration.next().await {
                Ok(Progress::Answer(reply)) => *reply,
                Ok(Progress::AncestorNxDomain(lookup)) => {
                    match self.nxdomain_cut(*lookup, name, rtype, budget).await? {
                        Some(validated) => return Ok(validated),
                        None => continue,
                    }
                }
                Err(failure) => return bogus.map(|bogus| self.cache(bogus)).ok_or(failure),
            };
            let mut lookup = reply.result_for(name, rtype);
            let verdict =
                self.validator.validate(&mut lookup, &self.key_source(budget), budget).await?;
            let validated = Validated::new(lookup, verdict.security, self.ttl);
            if !(verdict.try_other_server && budget.try_charge_restart()) {
                *last_reply = Some(reply);
                return Ok(self.cache(validated));
            }
            iteration.reject(reply.server);
            bogus = Some(validated);
        }
    }

    /// Nothing exists below a name that provably does not (RFC 8020), so the rest of the name need
    /// not be shown to anyone.
    async fn nxdomain_cut(
        &self,
        ancestor: LookupResult,
        name: &Name,
        rtype: Rtype,
        budget: &Budget,
    ) -> Result<Option<Validated>, Failure> {
        let validated = self.validate_lookup(ancestor, budget).await?;
        let anchor = |name| self.validator.anchors().above(name);
        let holds = validated.security == Security::Secure
            && matches!(validated.lookup.content, Content::NxDomain)
            && anchor(&validated.lookup.name) == anchor(name);
        Ok(holds.then(|| self.cache(validated).with_question(name, rtype)))
    }

    async fn validate_lookup(
        &self,
        mut lookup: LookupResult,
        budget: &Budget,
    ) -> Result<Validated, Failure> {
        let verdict =
            self.validator.validate(&mut lookup, &self.key_source(budget), budget).await?;
        Ok(Validated::new(lookup, verdict.security, self.ttl))
    }

    fn cache(&self, validated: Validated) -> Validated {
        self.records.insert(&validated);
        if let (Some(nsec_cache), Security::Secure) = (&self.nsec_cache, validated.security) {
            nsec_cache.insert(&validated);
        }
        validated
    }

    fn key_source<'a>(&'a self, budget: &'a Budget) -> IterativeKeySource<'a> {
        IterativeKeySource { iterator: &self.iterator, budget }
    }
}

/// Gets the validator its DS and DNSKEY records from the authorities.
struct IterativeKeySource<'a> {
    iterator: &'a IterativeResolver,
    budget: &'a Budget,
}

impl KeySource for IterativeKeySource<'_> {
    fn fetch<'a>(
        &'a self,
        name: &'a Name,
        rtype: Rtype,
        rejected: &'a [SocketAddr],
    ) -> BoxFuture<'a, Result<LookupResult, Failure>> {
        let mut iteration = Iteration::new(self.iterator, name, rtype, self.budget);
        rejected.iter().for_each(|server| iteration.reject(*server));
        Box::pin(async move { Ok(iteration.finish().await?.result_for(name, rtype)) })
    }

    fn referral(&self, zone: &Name) -> Option<LookupResult> {
        self.iterator.ds_from_referral(zone)
    }
}
