//! DNS over HTTPS (RFC 8484), and the JSON API beside it.

use std::net::SocketAddr;
use std::sync::Arc;

use data_encoding::BASE64URL_NOPAD;
use futures_util::future::BoxFuture;
use http::header::{ALLOW, CACHE_CONTROL, VARY};
use http::{HeaderValue, Method, StatusCode};
use odoh_transport::server::{Handler, Request, Response, cacheable, holder_of, response};
use odoh_transport::{accepts, has_media_type};
use odoh_wire::{Answer, Message};

use super::json::{self, Parameters};
use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
use crate::answer::via::Via;
use crate::protocol::DOH_MEDIA_TYPE as MEDIA_TYPE;

pub(super) const QUERY_PATH: &str = "/dns-query";
const JSON_PATH: &str = "/resolve";

/// An HTTP handler that serves DNS over HTTPS at `/dns-query`, and the JSON API at `/resolve`.
pub struct Doh<U>(pub Arc<Service<U>>);

/// A mistake in the client's HTTP request.
enum RequestError {
    NoSuchPath,
    WrongMethod { allowed: &'static str },
    WrongMediaType,
    Malformed(&'static str),
}

impl RequestError {
    fn response(self) -> Response {
        let (status, text) = match self {
            Self::NoSuchPath => (StatusCode::NOT_FOUND, "nothing is served at this path"),
            Self::WrongMethod { allowed } => (StatusCode::METHOD_NOT_ALLOWED, allowed),
            Self::WrongMediaType => {
                (StatusCode::UNSUPPORTED_MEDIA_TYPE, "expected application/dns-message")
            }
            Self::Malformed(problem) => (StatusCode::BAD_REQUEST, problem),
        };
        let mut response = response(status, Some("text/plain"), format!("{text}\n").into());
        if let Self::WrongMethod { allowed } = self {
            response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
        }
        response
    }
}

impl<U: Upstream> Handler for Doh<U> {
    fn handle(&self, request: Request, peer: SocketAddr) -> BoxFuture<'_, Response> {
        self.handle_at(QUERY_PATH, request, peer)
    }
}

impl<U: Upstream> Doh<U> {
    /// Responds as [`handle`](Handler::handle) does, with `query_path` in place of `/dns-query`.
    pub fn handle_at<'a>(
        &'a self,
        query_path: &'a str,
        request: Request,
        peer: SocketAddr,
    ) -> BoxFuture<'a, Response> {
        Box::pin(async move {
            let outcome = self.answer(query_path, &request, peer).await;
            outcome.unwrap_or_else(RequestError::response)
        })
    }

    async fn answer(
        &self,
        query_path: &str,
        request: &Request,
        peer: SocketAddr,
    ) -> Result<Response, RequestError> {
        let parameters = Parameters::of(request.uri().query().unwrap_or_default());
        let (query, came_as_text) = query_of(query_path, request, &parameters)?;
        let Self(service) = self;
        let progress = service.begin(&query, Via::Https(peer.ip()), holder_of(request, peer));
        let reply = service.complete(progress).await;
        let reply = reply.ok_or(RequestError::Malformed("expected a DNS query"))?;
        let message = Message::decode(&reply).unwrap_or_default();

        let wants = |media_type| {
            accepts(request.headers(), media_type) || parameters.get("ct") == Some(media_type)
        };
        // Reply in the format of the request, unless the client asks only for the other one.
        let response = match (wants(json::MEDIA_TYPE), wants(MEDIA_TYPE), came_as_text) {
            (true, false, _) | (true, _, true) | (_, false, true) => {
                response(StatusCode::OK, Some(json::MEDIA_TYPE), json::encode(&message).into())
            }
            _ => response(StatusCode::OK, Some(MEDIA_TYPE), reply.into()),
        };
        // HTTP caches may keep the response for the answer's TTL (RFC 8484 §5.1).
        let asked = message.question.as_ref().map(|question| question.rtype);
        let ttl = asked.map_or(0, |asked| Answer::from_reply(message).ttl(asked));
        let mut response = cacheable(response, ttl.into());
        // A cache that several devices share must not give one group another's verdict.
        if !service.settings().groups.is_empty() {
            response.headers_mut().append(CACHE_CONTROL, HeaderValue::from_static("private"));
        }
        response.headers_mut().insert(VARY, HeaderValue::from_static("accept"));
        Ok(response)
    }
}

/// Returns the DNS query in a request, and whether it came as the JSON API's `name` and `type`
/// parameters.
fn query_of(
    query_path: &str,
    request: &Request,
    parameters: &Parameters<'_>,
) -> Result<(Vec<u8>, bool), RequestError> {
    let from_text =
        || json::query(parameters).map(|query| (query, true)).map_err(RequestError::Malformed);
    match (request.uri().path(), request.method()) {
        (path, _) if path == query_path => {}
        (JSON_PATH, &Method::GET) => return from_text(),
        (JSON_PATH, _) => return Err(RequestError::WrongMethod { allowed: "GET" }),
        _ => return Err(RequestError::NoSuchPath),
    }
    match (request.method(), parameters.get("dns")) {
        (&Method::GET, Some(encoded)) => BASE64URL_NOPAD
            .decode(encoded.trim_end_matches('=').as_bytes())
            .map(|query| (query, false))
            .map_err(|_| RequestError::Malformed("dns: expected base64url")),
        (&Method::GET, None) if parameters.get("name").is_some() => from_text(),
        (&Method::GET, None) => Err(RequestError::Malformed("expected ?dns= or ?name=")),
        (&Method::POST, _) if has_media_type(request.headers(), MEDIA_TYPE) => {
            Ok((request.body().to_vec(), false))
        }
        (&Method::POST, _) => Err(RequestError::WrongMediaType),
        _ => Err(RequestError::WrongMethod { allowed: "GET, POST" }),
    }
}
