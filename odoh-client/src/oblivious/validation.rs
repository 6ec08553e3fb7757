//! Validates the targets' answers, and asks a second target if the first one's is bogus.
//!
//! The keys and proofs for an answer are asked of the target that gave it. That shows the name's
//! zones to no other target, and makes it clear whose fault a bogus answer is.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use odoh_dns_service::Lookup;
use odoh_merge::{Limits, Merger};
use odoh_policy::SpecialUse;
use odoh_resolver::{Forwarder, Options, StubValidator};
use odoh_wire::{Answer, ErrorCode, Message, Name, Question, Rcode, Rtype, TtlBounds};
use tokio::time::timeout;

use super::answer::{Answered, answer_in, no_path};
use super::driver::Driver;
use super::error::AttemptError;
use super::exchange::outgoing_query;
use super::machine::{History, MAX_QUERY_TIME, Placement, Reply, TargetId};

/// The limit on concurrent queries for keys. Each question needs one at a time, and most are merged.
const KEY_QUERY_LIMITS: Limits = Limits::running(1_024, Duration::from_secs(1));

pub(super) struct Validation {
    pub(super) validator: StubValidator,
    driver: Arc<Driver>,
    special_use: SpecialUse,
    ttl: TtlBounds,
    /// While the validator's cache is cold, every question needs the same few keys.
    key_queries: Merger<(Question, Option<TargetId>), Answer>,
}

/// Builds a query with DO and CD, so that the target returns the records whatever it thinks of them.
fn query_for_records(question: &Question) -> Message {
    outgoing_query(&Lookup { question: question.clone(), dnssec_ok: true, checking_disabled: true })
}

fn is_bogus(answer: &Answer) -> bool {
    answer.error.as_ref().is_some_and(|error| error.code.is_bogus())
}

impl Validation {
    pub(super) fn new(
        validator: StubValidator,
        driver: Arc<Driver>,
        special_use: SpecialUse,
        ttl: TtlBounds,
    ) -> Arc<Self> {
        Arc::new(Self {
            validator,
            driver,
            special_use,
            ttl,
            key_queries: Merger::new(KEY_QUERY_LIMITS),
        })
    }

    pub(super) async fn resolve(
        self: &Arc<Self>,
        lookup: &Lookup,
    ) -> Result<Answered, AttemptError> {
        let work = async {
            let (first, history) = self.attempt(lookup, Placement::Any).await?;
            let Some(history) = history else { return Ok(first) };
            match self.attempt(lookup, Placement::After(history)).await {
                Ok((second, _)) if second.answer.rcode.is_answer() => Ok(second),
                _ => Ok(first),
            }
        };
        timeout(MAX_QUERY_TIME, work).await.unwrap_or(Err(AttemptError::Silent))
    }

    /// Gets and validates one target's answer. If it is bogus, also returns where the name has been.
    async fn attempt(
        self: &Arc<Self>,
        lookup: &Lookup,
        placement: Placement,
    ) -> Result<(Answered, Option<History>), AttemptError> {
        let question = &lookup.question;
        let Reply { message, path, key_source, history } =
            self.driver.ask(query_for_records(question), placement).await?;
        let unchecked = answer_in(message, question, self.ttl);
        let was_answered = unchecked.rcode.is_answer();
        let source = RecordSource {
            validation: self.clone(),
            target: Some(path.target),
            known: Some((question.clone(), unchecked)),
        };
        let options = Options { checking_disabled: lookup.checking_disabled, min_ttl_left: 0 };
        let answer =
            self.validator.resolve_within(MAX_QUERY_TIME, question, options, &source).await;
        if was_answered {
            self.driver.report_verdict(path.target, answer.rcode.is_answer());
        }
        let history =
            (was_answered && !answer.rcode.is_answer() && is_bogus(&answer)).then_some(history);
        Ok((Answered { answer, path, key_source }, history))
    }

    /// Returns a source of records from any target, for following the trust anchors.
    pub(super) fn source(self: &Arc<Self>) -> impl Forwarder + use<> {
        RecordSource { validation: self.clone(), target: None, known: None }
    }

    async fn records(self: Arc<Self>, question: Question, target: Option<TargetId>) -> Answer {
        let placement = target.map_or(Placement::Any, Placement::Prefer);
        match self.driver.ask(query_for_records(&question), placement).await {
            Ok(reply) => answer_in(reply.message, &question, self.ttl),
            Err(error) => no_path(&error),
        }
    }
}

/// The validator's source of records: oblivious queries, whatever the forwarding rules say. A target
/// chooses the aliases and signers in its answer, and must not have them sent unsealed.
struct RecordSource {
    validation: Arc<Validation>,
    target: Option<TargetId>,
    /// The question that is being validated, and its answer, which has already arrived.
    known: Option<(Question, Answer)>,
}

impl Forwarder for RecordSource {
    fn ask<'a>(&'a self, question: Question, _: &'a Name) -> BoxFuture<'a, Answer> {
        Box::pin(async move {
            if let Some((known, answer)) = &self.known
                && *known == question
            {
                return answer.clone();
            }
            let Self { validation, target, .. } = self;
            let fetch = || validation.clone().records(question.clone(), *target);
            if !matches!(question.rtype, Rtype::DS | Rtype::DNSKEY) {
                // An alias may lead to a special-use name, which must stay on this machine.
                return match validation.special_use.answer(&question, true) {
                    Some(answer) => answer,
                    None => fetch().await,
                };
            }
            let ticket = validation.key_queries.join((question.clone(), *target), fetch);
            let fetched = async { ticket?.wait().await }.await;
            fetched.unwrap_or_else(|error| {
                Answer::error(Rcode::SERVFAIL, ErrorCode::OTHER.because(error.to_string()))
            })
        })
    }
}
