//! DNSSEC validation of a single answer, for the commands that run without the DNS service.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use odoh_dns_service::{Lookup, Upstream};
use odoh_resolver::{Forwarder, Options, StubValidator};
use odoh_wire::{Answer, Name, Question};

use crate::oblivious::{ObliviousResolver, ObliviousUpstream};

/// The validator's source of records: one answer that has already arrived, and oblivious queries
/// for the keys and proofs that it needs.
struct RecordSource<'a> {
    upstream: ObliviousUpstream,
    question: &'a Question,
    answer: Answer,
}

impl Forwarder for RecordSource<'_> {
    fn ask<'a>(&'a self, question: Question, _: &'a Name) -> BoxFuture<'a, Answer> {
        Box::pin(async move {
            if question == *self.question {
                return self.answer.clone();
            }
            resolve_unvalidated(&self.upstream, question).await
        })
    }
}

/// Resolves a question with DO and CD set, so that the target returns the records and their
/// signatures even if it finds them bogus.
pub(super) async fn resolve_unvalidated(
    upstream: &ObliviousUpstream,
    question: Question,
) -> Answer {
    upstream.resolve(&Lookup { question, dnssec_ok: true, checking_disabled: true }, 0).await
}

/// Validates `answer`, and returns it with the verdict applied.
pub(super) async fn validate(
    checker: &StubValidator,
    oblivious: &Arc<ObliviousResolver>,
    question: &Question,
    answer: Answer,
) -> Answer {
    let source = RecordSource { upstream: ObliviousUpstream(oblivious.clone()), question, answer };
    checker.resolve(question, Options::default(), &source).await
}
