//! Records the queries as they reach the relay and the target, by wrapping their HTTP handlers.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::BoxFuture;
use odoh::SealedQuery;
use odoh_target::Keys;
use odoh_transport::server::{Handler, Refusal, Request, Response};
use odoh_wire::{Message, Question};
use parking_lot::Mutex;

/// One sealed query, as one party received it.
#[derive(Clone)]
pub(crate) struct Observation {
    pub(crate) peer: SocketAddr,
    pub(crate) body: Vec<u8>,
    pub(crate) reply_length: usize,
    /// The decrypted query. Always `None` at the relay, which has no key.
    pub(crate) opened: Option<Message>,
}

/// The observations from the taps on the relay and the target.
#[derive(Default)]
pub(crate) struct Taps {
    observations: Mutex<Vec<Observation>>,
    is_off: AtomicBool,
}

impl Taps {
    pub(crate) fn around_relay(self: &Arc<Self>, inner: Arc<dyn Handler>) -> Arc<dyn Handler> {
        Arc::new(Tap { inner, keys: None, taps: self.clone() })
    }

    pub(crate) fn around_target(
        self: &Arc<Self>,
        inner: Arc<dyn Handler>,
        keys: Arc<Keys>,
    ) -> Arc<dyn Handler> {
        Arc::new(Tap { inner, keys: Some(keys), taps: self.clone() })
    }

    pub(crate) fn switch_off(&self) {
        self.is_off.store(true, Relaxed);
    }

    /// Returns the relay's and the target's observation of `question`, and discards all others.
    pub(crate) fn take(&self, question: &Question) -> Option<(Observation, Observation)> {
        let observations = std::mem::take(&mut *self.observations.lock());
        let has_question = |seen: &&Observation| {
            seen.opened.as_ref().is_some_and(|query| query.question.as_ref() == Some(question))
        };
        observations.iter().filter(has_question).find_map(|at_target| {
            // The relay forwards the body unchanged, so the bytes identify the same query.
            let at_relay = observations
                .iter()
                .find(|seen| seen.opened.is_none() && seen.body == at_target.body)?;
            Some((at_relay.clone(), at_target.clone()))
        })
    }
}

/// A handler that records each request after passing it to `inner`.
struct Tap {
    inner: Arc<dyn Handler>,
    /// The target's keys, or `None` at the relay.
    keys: Option<Arc<Keys>>,
    taps: Arc<Taps>,
}

impl Tap {
    fn open(&self, body: &[u8]) -> Option<Message> {
        let (query, _) = self.keys.as_ref()?.open(&SealedQuery::decode(body).ok()?).ok()?;
        Message::decode(query.dns_message()).ok()
    }
}

impl Handler for Tap {
    fn handle(&self, request: Request, peer: SocketAddr) -> BoxFuture<'_, Response> {
        if self.taps.is_off.load(Relaxed) {
            return self.inner.handle(request, peer);
        }
        Box::pin(async move {
            let body = request.body().to_vec();
            let response = self.inner.handle(request, peer).await;
            let observation = Observation {
                peer,
                opened: self.open(&body),
                body,
                reply_length: response.body().len(),
            };
            self.taps.observations.lock().push(observation);
            response
        })
    }

    fn explain(&self, refusal: Refusal, response: &mut Response) {
        self.inner.explain(refusal, response);
    }
}
