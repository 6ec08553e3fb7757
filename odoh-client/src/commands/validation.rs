//! The client's own validation, for one answer.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use odoh_dns_service::{Lookup, Upstream};
use odoh_resolver::{Checker, Forwarder, Options};
use odoh_wire::{Answer, Name, Question};

use crate::oblivious::{ObliviousResolver, ObliviousUpstream};

/// Gives the validator the answer that has come for this question, and asks for all else.
struct Source<'a>(ObliviousUpstream, &'a Question, Answer);

impl Forwarder for Source<'_> {
    fn ask<'a>(&'a self, question: Question, _: &'a Name) -> BoxFuture<'a, Answer> {
        Box::pin(async move {
            if question == *self.1 {
                return self.2.clone();
            }
            unchecked(&self.0, question).await
        })
    }
}

/// With its signatures, and whatever the target thinks of them.
pub(super) async fn unchecked(upstream: &ObliviousUpstream, question: Question) -> Answer {
    upstream.resolve(&Lookup { question, dnssec_ok: true, checking_disabled: true }, 0).await
}

pub(super) async fn validate(
    checker: &Checker,
    oblivious: &Arc<ObliviousResolver>,
    question: &Question,
    answer: Answer,
) -> Answer {
    let source = Source(ObliviousUpstream(oblivious.clone()), question, answer);
    checker.resolve(question, Options::default(), &source).await
}
