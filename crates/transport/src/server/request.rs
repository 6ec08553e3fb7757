//! Takes one HTTP request through the checks, to the handler, and on to its response.

use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, OptionFuture};
use http::header::{CONTENT_LENGTH, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, Method};
use hyper::body::Incoming;
use odoh_fair::Eviction;
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};

use super::deadlines::{ActiveRequest, UnsentResponse};
use super::handler::{FromKnownRelay, Refusal, Request, Response, response};
use super::permit::Permit;
use super::rules::ActiveRules;
use super::state::Server;
use crate::body::{self, BodyError};

/// The time after which a request's body counts as slow. A body of a few hundred bytes normally
/// arrives right behind its headers.
const SLOW_BODY_AFTER: Duration = Duration::from_millis(500);
/// The most slow bodies that are awaited at once. Prompt bodies do not count, so trickling peers
/// cannot crowd out ordinary ones.
const MAX_SLOW_BODIES: usize = 2_048;

/// The connection on which a request arrived.
pub(super) struct Origin {
    pub(super) peer: SocketAddr,
    /// The signal that closes the connection.
    pub(super) connection: Eviction,
}

/// Returns the response to a request: the handler's, or the server's own refusal.
pub(super) async fn respond(
    server: &Server,
    request: http::Request<Incoming>,
    origin: Origin,
    active: ActiveRequest,
) -> Response {
    let started = Instant::now();
    let method = request.method().clone();
    let mut permit = Permit::default();
    let outcome = handle(server, &server.active_rules(), request, &origin, &mut permit).await;
    let mut response = outcome.unwrap_or_else(|refusal| refuse(server, refusal));
    // Some clients insist on `Content-Length`, even for an empty body. A response that opens a tunnel
    // must not have one (RFC 9110 §8.6).
    let opens_tunnel = response.status().is_informational()
        || (method == Method::CONNECT && response.status().is_success());
    if !opens_tunnel {
        let length = response.body().len().into();
        response.headers_mut().insert(CONTENT_LENGTH, length);
    }
    // Under HTTP/2, hyper would send the body of a response to `HEAD`.
    if method == Method::HEAD {
        response.body_mut().clear();
    }
    server.metrics.count_response(response.status(), started.elapsed());
    let unsent = active.respond();
    response.map(|body| Bytes::from_owner(GuardedBody { body, _permit: permit, _unsent: unsent }))
}

/// Counts a refusal, and returns the response that reports it.
fn refuse(server: &Server, refusal: Refusal) -> Response {
    let mut response = response(refusal.status(), None, Bytes::new());
    match refusal {
        Refusal::OverRate | Refusal::Overloaded => {
            response.headers_mut().insert(RETRY_AFTER, HeaderValue::from(1));
        }
        Refusal::Unauthenticated => {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        _ => {}
    }
    server.metrics.count_refused_request(refusal);
    server.handler.explain(refusal, &mut response);
    response
}

/// A response's body that holds its request's permit and write deadline. hyper drops the body once
/// it has been written, which releases both.
struct GuardedBody {
    body: Bytes,
    _permit: Permit,
    _unsent: UnsentResponse,
}

impl AsRef<[u8]> for GuardedBody {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

/// Applies the rules to a request, reads its body and calls the handler. What the request uses is
/// recorded in `permit`.
async fn handle(
    server: &Server,
    active_rules: &ActiveRules,
    request: http::Request<Incoming>,
    origin: &Origin,
    permit: &mut Permit,
) -> Result<Response, Refusal> {
    let (mut head, body) = request.into_parts();
    let limits = active_rules.rules.limits;
    let proxies = &active_rules.rules.proxies;
    let client = proxies.client_of_request(&head.headers, origin.peer).ok_or(Refusal::Malformed)?;
    let holder = active_rules.holder_of(client.ip());
    // The rate limit comes first, so that it also limits attempts to guess a token.
    active_rules.check_rate(holder)?;
    match server.handler.admit_request(&head, client.ip()) {
        Some(verdict) => verdict?,
        None => active_rules.check_access(&head.headers, client.ip())?,
    }
    permit.reserve_for_source(&server.in_flight, holder, limits)?;
    let mut reading = pin!(timeout(limits.read_timeout, body::read(body, limits.body_bytes)));
    let body = match timeout(SLOW_BODY_AFTER, &mut reading).await {
        Ok(body) => body,
        Err(_) => {
            let lease = server.slow_bodies.acquire(holder, MAX_SLOW_BODIES);
            let lease = lease.ok_or(Refusal::BodyTooSlow)?;
            tokio::select! {
                body = reading => body,
                () = lease.evicted() => return Err(Refusal::BodyTooSlow),
            }
        }
    };
    let body = body.map_err(|_| Refusal::BodyTooSlow)?.map_err(|error| match error {
        BodyError::TooLarge => Refusal::BodyTooLarge,
        BodyError::Incomplete => Refusal::Malformed,
    })?;
    // Only a complete request counts toward the total, so unfinished bodies cannot use it up.
    permit.reserve_in_total(&server.in_flight, holder, limits)?;
    if holder.is_relay() {
        head.extensions.insert(FromKnownRelay);
    }
    let request = Request::from_parts(head, body);
    let response = permit.run(pin!(server.handler.handle(request, client))).await?;
    permit.reserve_response(
        &server.in_flight,
        holder,
        response.body().len(),
        &origin.connection,
    )?;
    Ok(response)
}

/// A response future that moves to its own task if it is dropped early, as when the peer resets the
/// request.
///
/// A reset therefore releases no permit while the work continues, and is not passed on to an
/// upstream connection that other clients share.
pub(super) struct RunToCompletion(Option<BoxFuture<'static, Response>>);

impl RunToCompletion {
    pub(super) fn new(response: impl Future<Output = Response> + Send + 'static) -> Self {
        Self(Some(Box::pin(response)))
    }

    pub(super) async fn finish(mut self) -> Response {
        let response = OptionFuture::from(self.0.as_mut()).await;
        // The future has finished, so `drop` must not spawn it.
        self.0 = None;
        response.unwrap_or_default()
    }
}

impl Drop for RunToCompletion {
    fn drop(&mut self) {
        if let Some(unfinished) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(unfinished);
        }
    }
}
