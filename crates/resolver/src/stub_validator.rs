//! Validates another resolver's answers, so that its AD bit need not be trusted (RFC 4035 §4.9).

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use odoh_wire::{Answer, Name, Question, Rcode, Rtype, TtlBounds};
use parking_lot::Mutex;

use crate::alias_chain::AliasChain;
use crate::budget::Budget;
use crate::iterator::Reply;
use crate::lookup::{LookupResult, Security, Validated, authority_name};
use crate::trace::Tracer;
use crate::validator::{KeySource, Validator};
use crate::{AnchorState, Clock, Failure, FlushScope, Options, Settings, limits};

/// An upstream recursive resolver, from which a [`StubValidator`] gets answers and keys.
pub trait Forwarder: Sync {
    /// Sends `question` with the DO and CD bits set. A failure is returned as a SERVFAIL answer
    /// with an extended error.
    ///
    /// `authority_name` is the name whose zone holds the records: the question's name, or its
    /// parent for a DS question. Use it to choose among forwarding rules.
    fn ask<'a>(&'a self, question: Question, authority_name: &'a Name) -> BoxFuture<'a, Answer>;
}

/// A validating stub resolver, which checks the DNSSEC signatures in a [`Forwarder`]'s answers.
///
/// Clones share their trust anchors and their cache of validated keys.
#[derive(Clone)]
pub struct StubValidator {
    pub(crate) validator: Arc<Validator>,
    pub(crate) ttl: TtlBounds,
}

impl StubValidator {
    /// Creates a stub validator. It uses only the validation settings, the TTL bounds and the cache
    /// size.
    pub fn new(settings: &Settings, clock: Arc<dyn Clock>) -> Self {
        Self {
            validator: Validator::new(settings, clock, Tracer::default()).into(),
            ttl: settings.ttl,
        }
    }

    /// Resolves `question` through `forwarder`, which is also asked for DS and DNSKEY records, and
    /// validates the answer.
    ///
    /// A failure is returned as a SERVFAIL answer with an extended error. The call takes at most
    /// [`limits::QUESTION_TIME`].
    pub async fn resolve(
        &self,
        question: &Question,
        options: Options,
        forwarder: &dyn Forwarder,
    ) -> Answer {
        self.resolve_within(limits::QUESTION_TIME, question, options, forwarder).await
    }

    /// Does what [`resolve`](Self::resolve) does, with another time limit. On a slow link, a chain
    /// of trust takes longer than that of `resolve`.
    pub async fn resolve_within(
        &self,
        time_limit: Duration,
        question: &Question,
        options: Options,
        forwarder: &dyn Forwarder,
    ) -> Answer {
        let source = ForwarderSource::new(forwarder);
        let work = self.follow_aliases(question, options, &source);
        let outcome = tokio::time::timeout(time_limit, work).await;
        outcome.unwrap_or(Err(Failure::Silent)).unwrap_or_else(|failure| {
            let own = failure.extended_error();
            // The forwarder knows more about an outage than we do, but it may not override our
            // verdict that the data is bogus.
            let error = match source.last_failure.into_inner().and_then(|answer| answer.error) {
                Some(forwarded) if !own.code.is_bogus() => forwarded,
                _ => own,
            };
            Answer::error(Rcode::SERVFAIL, error)
        })
    }

    /// Tracks key rollovers of the trust anchors (RFC 5011) through `forwarder`, and passes each
    /// new state to `save`.
    ///
    /// This never returns. An anchor is refreshed only after a question has used it.
    pub async fn follow_anchors(
        &self,
        forwarder: &dyn Forwarder,
        mut save: impl FnMut(AnchorState),
    ) {
        loop {
            self.refresh(&self.validator.anchors().next_due(&mut save).await, forwarder).await;
        }
    }

    /// Forgets the keys of the zones within `scope`.
    pub fn flush(&self, scope: &FlushScope) {
        self.validator.flush(scope);
    }

    /// Replaces the zones that are not validated (RFC 7646). Returns the zones that were added or
    /// removed, which the caller must flush from every cache of answers.
    #[must_use]
    pub fn set_insecure_zones(&self, zones: impl IntoIterator<Item = Name>) -> FlushScope {
        FlushScope::of_zones(self.validator.anchors().set_insecure(zones.into_iter().collect()))
    }

    /// Fetches one trust anchor's DNSKEY RRset again from `forwarder`.
    pub(crate) async fn refresh(&self, anchor: &Name, forwarder: &dyn Forwarder) {
        let source = ForwarderSource::new(forwarder);
        self.validator.refresh_anchor(anchor, &source, &source.budget).await;
    }

    async fn follow_aliases(
        &self,
        question: &Question,
        options: Options,
        source: &ForwarderSource<'_>,
    ) -> Result<Answer, Failure> {
        let rtype = question.rtype;
        let mut chain = AliasChain::new(question, options);
        let mut previous_reply = None;
        loop {
            let name = chain.current_name();
            // A recursive answer usually holds the whole alias chain. The forwarder is asked again
            // only for a link that is missing from it or bogus.
            let known = previous_reply.as_ref().and_then(|answer| {
                Reply::forwarded(answer, name, rtype).explicit_result(name, rtype)
            });
            let link = match known {
                Some(lookup) => Some(self.validate_lookup(lookup, source).await?),
                None => None,
            };
            let link = match link.filter(|link| !matches!(link.security, Security::Bogus(_))) {
                Some(link) => link,
                None => {
                    let answer = previous_reply.insert(source.ask(name, rtype).await?);
                    let lookup = Reply::forwarded(answer, name, rtype).result_for(name, rtype);
                    self.validate_lookup(lookup, source).await?
                }
            };
            if let Some(answer) = chain.push(link)? {
                return self.validator.apply_sentinel(question, options, answer);
            }
        }
    }

    async fn validate_lookup(
        &self,
        mut lookup: LookupResult,
        source: &ForwarderSource<'_>,
    ) -> Result<Validated, Failure> {
        let verdict = self.validator.validate(&mut lookup, source, &source.budget).await?;
        Ok(Validated::new(lookup, verdict.security, self.ttl))
    }
}

/// A forwarder, with the state of the one question that is using it.
struct ForwarderSource<'a> {
    forwarder: &'a dyn Forwarder,
    budget: Budget,
    /// The forwarder's latest error answer, kept for its extended error.
    last_failure: Mutex<Option<Answer>>,
}

impl<'a> ForwarderSource<'a> {
    fn new(forwarder: &'a dyn Forwarder) -> Self {
        Self { forwarder, budget: Budget::default(), last_failure: Mutex::default() }
    }

    async fn ask(&self, name: &Name, rtype: Rtype) -> Result<Answer, Failure> {
        self.budget.charge_send()?;
        let question = Question::new(name.clone(), rtype);
        let answer = self.forwarder.ask(question, &authority_name(name, rtype)).await;
        if answer.rcode.is_answer() {
            return Ok(answer);
        }
        *self.last_failure.lock() = Some(answer);
        Err(Failure::Lame)
    }
}

impl KeySource for ForwarderSource<'_> {
    fn fetch<'a>(
        &'a self,
        name: &'a Name,
        rtype: Rtype,
        rejected: &'a [SocketAddr],
    ) -> BoxFuture<'a, Result<LookupResult, Failure>> {
        Box::pin(async move {
            // Do not retry bogus keys: the forwarder would return the same copy from its cache.
            if !rejected.is_empty() {
                return Err(Failure::NoServers);
            }
            Ok(Reply::forwarded(&self.ask(name, rtype).await?, name, rtype).result_for(name, rtype))
        })
    }

    fn referral(&self, _: &Name) -> Option<LookupResult> {
        None
    }
}
