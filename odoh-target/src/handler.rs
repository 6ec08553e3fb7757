//! The target's HTTP handler, which publishes the keys and answers sealed queries (RFC 9230 §4.3,
//! §8).

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::ALLOW;
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode};
use odoh::{OpenError, Padding, Plaintext, ReplySealer, SealedQuery, Suite};
use odoh_dns_service::Doh;
use odoh_fair::Holder;
use odoh_resolver::{Clock, SystemClock};
use odoh_transport::has_media_type;
use odoh_transport::server::{Handler, Refusal, Request, Response, cacheable, holder_of, response};
use odoh_wire::{Flags, MAX_MESSAGE_SIZE, Message, Rcode};
use parking_lot::RwLock;

use crate::access::ObliviousAccess;
use crate::errors::ErrorCounts;
use crate::keys::Keys;
use crate::listen::QueryPath;
use crate::recursion::RecursiveUpstream;

/// Serves the key lists and sealed queries, and passes other requests on to DoH.
pub(crate) struct TargetHandler {
    pub(crate) keys: Arc<Keys>,
    /// The handler for every request that is neither a sealed query nor for a key list.
    pub(crate) doh: Doh<RecursiveUpstream>,
    pub(crate) query_path: QueryPath,
    pub(crate) access: RwLock<ObliviousAccess>,
    pub(crate) errors: ErrorCounts,
}

/// The failures that show in the HTTP status, where a relay can see them. Once a query is
/// decrypted, a failure to resolve it is reported inside the sealed reply instead.
#[derive(Clone, Copy)]
enum RequestError {
    NoSuchPath,
    WrongMethod {
        allowed: &'static str,
    },
    WrongMediaType,
    UnknownKey,
    /// The framing, the encapsulated key, the tag or the padding is bad. These share one response,
    /// so that an attacker cannot use the target as a decryption oracle.
    Unreadable,
    /// The reply could not be sealed.
    Internal,
}

impl RequestError {
    /// Counts the error, and returns the response that reports it.
    fn report(self, counts: &ErrorCounts) -> Response {
        let (status, kind) = match self {
            Self::NoSuchPath => (StatusCode::NOT_FOUND, "bad_request"),
            Self::WrongMethod { .. } => (StatusCode::METHOD_NOT_ALLOWED, "bad_request"),
            Self::WrongMediaType => (StatusCode::UNSUPPORTED_MEDIA_TYPE, "bad_request"),
            Self::UnknownKey => (StatusCode::UNAUTHORIZED, "unknown_key"),
            Self::Unreadable => (StatusCode::BAD_REQUEST, "unreadable_query"),
            Self::Internal => (StatusCode::INTERNAL_SERVER_ERROR, "internal"),
        };
        counts.count(kind);
        // Some relays turn a response without the media type into a 502, which would hide the 401.
        let media_type =
            matches!(self, Self::UnknownKey | Self::Unreadable).then_some(odoh::MEDIA_TYPE);
        let mut response = response(status, media_type, Bytes::new());
        if let Self::WrongMethod { allowed } = self {
            response.headers_mut().insert(ALLOW, HeaderValue::from_static(allowed));
        }
        response
    }
}

impl Handler for TargetHandler {
    fn handle(&self, request: Request, peer: SocketAddr) -> BoxFuture<'_, Response> {
        let is_sealed = has_media_type(request.headers(), odoh::MEDIA_TYPE);
        let outcome = match request.uri().path() {
            odoh::WELL_KNOWN_CONFIGS_PATH => {
                self.configs(&request, |suite| suite == Suite::default())
            }
            odoh::ALL_CONFIGS_PATH => self.configs(&request, |_| true),
            _ if !is_sealed && !self.access.read().oblivious_only => {
                return self.doh.handle_at(&self.query_path.0, request, peer);
            }
            path if path == self.query_path.0 => {
                let holder = holder_of(&request, peer);
                return Box::pin(async move {
                    self.answer(&request, holder)
                        .await
                        .unwrap_or_else(|error| error.report(&self.errors))
                });
            }
            _ => Err(RequestError::NoSuchPath),
        };
        Box::pin(async { outcome.unwrap_or_else(|error| error.report(&self.errors)) })
    }

    /// Admits anyone to the key lists, as clients fetch them and have no token for the target.
    /// Admits sealed queries by `access.relays`, and leaves all else to the general rules.
    fn admit_request(&self, head: &Parts, client: IpAddr) -> Option<Result<(), Refusal>> {
        match head.uri.path() {
            odoh::WELL_KNOWN_CONFIGS_PATH | odoh::ALL_CONFIGS_PATH => Some(Ok(())),
            _ if has_media_type(&head.headers, odoh::MEDIA_TYPE) => {
                self.access.read().admit_relay(client)
            }
            _ => None,
        }
    }
}

impl TargetHandler {
    /// Responds with the public keys of the suites that `wanted` accepts.
    fn configs(
        &self,
        request: &Request,
        wanted: fn(Suite) -> bool,
    ) -> Result<Response, RequestError> {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return Err(RequestError::WrongMethod { allowed: "GET, HEAD" });
        }
        let (list, max_age) = self.keys.configs(wanted, SystemClock.unix_time());
        // An empty list cannot be encoded. That happens if `keys.suites` lacks the default suite.
        let list = list.encode().map_err(|_| RequestError::NoSuchPath)?;
        Ok(cacheable(
            response(StatusCode::OK, Some("application/octet-stream"), list.into()),
            max_age,
        ))
    }

    async fn answer(&self, request: &Request, holder: Holder) -> Result<Response, RequestError> {
        if request.method() != Method::POST {
            return Err(RequestError::WrongMethod { allowed: "POST" });
        }
        if !has_media_type(request.headers(), odoh::MEDIA_TYPE) {
            return Err(RequestError::WrongMediaType);
        }
        let sealed = SealedQuery::decode(request.body()).map_err(|_| RequestError::Unreadable)?;
        let (query, sealer) = self.keys.open(&sealed).map_err(|error| match error {
            OpenError::UnknownKey => RequestError::UnknownKey,
            _ => RequestError::Unreadable,
        })?;
        let Doh(service) = &self.doh;
        let reply =
            service.answer_for(holder, query.dns_message(), ReplySealer::MAX_DNS_MESSAGE).await;
        let reply = reply.unwrap_or_else(|| format_error(query.dns_message()));
        let sealed = Plaintext::new(&reply, Padding::REPLY)
            .and_then(|reply| sealer.seal(&reply, &mut rand::rng()))
            .map_err(|_| RequestError::Internal)?;
        Ok(response(StatusCode::OK, Some(odoh::MEDIA_TYPE), sealed.into()))
    }
}

/// Builds a FORMERR for a packet that is not a DNS query. Plain DNS would drop such a packet, but
/// an HTTP request needs a response.
fn format_error(packet: &[u8]) -> Vec<u8> {
    let id = packet.first_chunk().copied().map_or(0, u16::from_be_bytes);
    Message { id, flags: Flags::QR, rcode: Rcode::FORMERR, ..Message::default() }
        .encode(MAX_MESSAGE_SIZE)
}
