//! One request, from its headers to its response.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, OptionFuture};
use http::header::{CONTENT_LENGTH, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Method};
use hyper::body::Incoming;
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};

use super::deadlines::{Busy, Unsent};
use super::{InForce, Permit, Refusal, Request, Response, Server, response};
use crate::body::{self, BodyError};

/// A body of a few hundred bytes comes on the heels of its headers. Only one that takes longer needs
/// one of the places below, so trickling peers cannot crowd out ordinary ones.
const PROMPT_BODY: Duration = Duration::from_millis(500);
const SLOW_BODIES: usize = 2_048;

pub(super) async fn respond(
    server: &Server,
    request: http::Request<Incoming>,
    peer: SocketAddr,
    busy: Busy,
) -> Response {
    let (started, method) = (Instant::now(), request.method().clone());
    let mut permit = Permit::default();
    let mut response = handle(server, &server.in_force(), request, peer, &mut permit)
        .await
        .unwrap_or_else(|refusal| {
            let mut response = response(refusal.status(), None, Bytes::new());
            response.headers_mut().extend(match refusal {
                Refusal::OverRate | Refusal::Overloaded => {
                    Some((RETRY_AFTER, HeaderValue::from(1)))
                }
                Refusal::Unauthenticated => {
                    Some((WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")))
                }
                _ => None,
            });
            server.metrics.refused(Some(refusal));
            server.handler.explain(refusal, &mut response);
            response
        });
    // Some clients insist on it, even for an empty body.
    if !(method == Method::CONNECT && response.status().is_success()) {
        let length = response.body().len().into();
        response.headers_mut().insert(CONTENT_LENGTH, length);
    }
    // Under HTTP/2, hyper would send it.
    if method == Method::HEAD {
        response.body_mut().clear();
    }
    server.metrics.responded(response.status(), started.elapsed());
    response
        .map(|body| Bytes::from_owner(Outgoing { body, _permit: permit, _unsent: busy.respond() }))
}

/// A response's body, which keeps its request's places until it has been written.
struct Outgoing {
    body: Bytes,
    _permit: Permit,
    _unsent: Unsent,
}

impl AsRef<[u8]> for Outgoing {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

async fn handle(
    server: &Server,
    in_force: &InForce,
    request: http::Request<Incoming>,
    peer: SocketAddr,
    permit: &mut Permit,
) -> Result<Response, Refusal> {
    let ((head, body), limits) = (request.into_parts(), in_force.rules.limits);
    let client = in_force.rules.proxies.client_of(&head.headers, peer).ok_or(Refusal::Malformed)?;
    in_force.ration(client.ip())?;
    let own_verdict = server.handler.admit_request(&head, client.ip());
    own_verdict.unwrap_or_else(|| in_force.admit(&head.headers, client.ip()))?;
    permit.take_for_source(server, client.ip(), limits)?;
    let mut reading = pin!(timeout(limits.read_timeout, body::read(body, limits.body_bytes)));
    let body = match timeout(PROMPT_BODY, &mut reading).await {
        Ok(body) => body,
        Err(_) => {
            let _place = server.slow_bodies.take(SLOW_BODIES).ok_or(Refusal::BodyTooSlow)?;
            reading.await
        }
    };
    let body = body.map_err(|_| Refusal::BodyTooSlow)?.map_err(|error| match error {
        BodyError::TooLarge => Refusal::BodyTooLarge,
        BodyError::Incomplete => Refusal::Malformed,
    })?;
    permit.take_for_work(server, limits)?;
    let response = server.handler.handle(Request::from_parts(head, body), client).await;
    permit.take_for_response(server, client.ip(), response.body().len())?;
    Ok(response)
}

/// Runs to its end even if the peer resets the request. So a reset frees no place early, and is not
/// passed on to a connection that other clients share.
pub(super) struct Uncancelled(Option<BoxFuture<'static, Response>>);

impl Uncancelled {
    pub(super) fn new(response: impl Future<Output = Response> + Send + 'static) -> Self {
        Self(Some(Box::pin(response)))
    }

    pub(super) async fn finish(mut self) -> Response {
        let response = OptionFuture::from(self.0.as_mut()).await;
        self.0 = None;
        response.unwrap_or_default()
    }
}

impl Drop for Uncancelled {
    fn drop(&mut self) {
        if let (Some(rest), Ok(runtime)) = (self.0.take(), Handle::try_current()) {
            runtime.spawn(rest);
        }
    }
}
