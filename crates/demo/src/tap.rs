//! Records the queries as they really reach the relay and the target.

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
pub(crate) struct Sighting {
    pub(crate) peer: SocketAddr,
    pub(crate) body: Vec<u8>,
    pub(crate) reply_length: usize,
    /// What the party's keys make of it.
    pub(crate) opened: Option<Message>,
}

#[derive(Default)]
pub(crate) struct Taps {
    sightings: Mutex<Vec<Sighting>>,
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

    /// The relay's and the target's sighting of a question, since the last call.
    pub(crate) fn take(&self, question: &Question) -> Option<(Sighting, Sighting)> {
        let sightings = std::mem::take(&mut *self.sightings.lock());
        let asks_it = |seen: &&Sighting| {
            seen.opened.as_ref().is_some_and(|q| q.question.as_ref() == Some(question))
        };
        sightings.iter().filter(asks_it).find_map(|at_target| {
            let at_relay = sightings
                .iter()
                .find(|seen| seen.opened.is_none() && seen.body == at_target.body)?;
            Some((at_relay.clone(), at_target.clone()))
        })
    }
}

struct Tap {
    inner: Arc<dyn Handler>,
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
            let sighting = Sighting {
                peer,
                opened: self.open(&body),
                body,
                reply_length: response.body().len(),
            };
            self.taps.sightings.lock().push(sighting);
            response
        })
    }

    fn explain(&self, refusal: Refusal, response: &mut Response) {
        self.inner.explain(refusal, response);
    }
}
