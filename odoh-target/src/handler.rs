//! The target's HTTP side (RFC 9230 §4.3, §8).

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::ALLOW;
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode};
use odoh::{OpenError, Padding, Plaintext, ReplySealer, SealedQuery, Suite};
use odoh_dns_service::Doh;
use odoh_resolver::{Clock, SystemClock};
use odoh_transport::has_media_type;
use odoh_transport::server::{Handler, Refusal, Request, Response, cacheable, response};
use odoh_wire::{Flags, MAX_MESSAGE_SIZE, Message, Rcode};
use parking_lot::RwLock;

use crate::access::ObliviousAccess;
use crate::keys::Keys;
use crate::recursion::Recursion;

pub(crate) const QUERY_PATH: &str = "/dns-query";

pub(crate) struct Oblivious {
    pub(crate) keys: Arc<Keys>,
    /// Takes every request that is neither a sealed query nor for keys.
    pub(crate) doh: Doh<Recursion>,
    pub(crate) access: RwLock<ObliviousAccess>,
}

/// All that a relay can tell apart. What happens once a query is open stays inside the seal.
#[derive(Clone, Copy)]
enum Fault {
    NoSuchPath,
    WrongMethod {
        allowed: &'static str,
    },
    WrongMediaType,
    UnknownKey,
    /// One and the same, whether the framing, the point, the tag or the padding was bad.
    Unreadable,
    Ours,
}

impl Fault {
    fn response(self) -> Response {
        let status = match self {
            Self::NoSuchPath => StatusCode::NOT_FOUND,
            Self::WrongMethod { .. } => StatusCode::METHOD_NOT_ALLOWED,
            Self::WrongMediaType => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Self::UnknownKey => StatusCode::UNAUTHORIZED,
            Self::Unreadable => StatusCode::BAD_REQUEST,
            Self::Ours => StatusCode::INTERNAL_SERVER_ERROR,
        };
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

impl Handler for Oblivious {
    fn handle(&self, request: Request, peer: SocketAddr) -> BoxFuture<'_, Response> {
        let is_sealed = has_media_type(request.headers(), odoh::MEDIA_TYPE);
        let outcome = match request.uri().path() {
            odoh::WELL_KNOWN_CONFIGS_PATH => {
                self.configs(&request, |suite| suite == Suite::default())
            }
            odoh::ALL_CONFIGS_PATH => self.configs(&request, |_| true),
            _ if !is_sealed && !self.access.read().oblivious_only => {
                return self.doh.handle(request, peer);
            }
            QUERY_PATH => {
                return Box::pin(async move {
                    self.answer(&request).await.unwrap_or_else(Fault::response)
                });
            }
            _ => Err(Fault::NoSuchPath),
        };
        Box::pin(async { outcome.unwrap_or_else(Fault::response) })
    }

    /// The keys are open to all: a client fetches them itself, and holds no token of the target's.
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

impl Oblivious {
    fn configs(&self, request: &Request, wanted: fn(Suite) -> bool) -> Result<Response, Fault> {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return Err(Fault::WrongMethod { allowed: "GET, HEAD" });
        }
        let (list, max_age) = self.keys.configs(wanted, SystemClock.unix_time());
        // It is empty if the operator has left the default suite out.
        let list = list.encode().map_err(|_| Fault::NoSuchPath)?;
        Ok(cacheable(
            response(StatusCode::OK, Some("application/octet-stream"), list.into()),
            max_age,
        ))
    }

    async fn answer(&self, request: &Request) -> Result<Response, Fault> {
        if request.method() != Method::POST {
            return Err(Fault::WrongMethod { allowed: "POST" });
        }
        if !has_media_type(request.headers(), odoh::MEDIA_TYPE) {
            return Err(Fault::WrongMediaType);
        }
        let sealed = SealedQuery::decode(request.body()).map_err(|_| Fault::Unreadable)?;
        let (query, sealer) = self.keys.open(&sealed).map_err(|error| match error {
            OpenError::UnknownKey => Fault::UnknownKey,
            _ => Fault::Unreadable,
        })?;
        let reply = self.doh.0.answer(query.dns_message(), ReplySealer::MAX_DNS_MESSAGE).await;
        let reply = reply.unwrap_or_else(|| not_a_query(query.dns_message()));
        let sealed = Plaintext::new(&reply, Padding::REPLY)
            .and_then(|reply| sealer.seal(&reply, &mut rand::rng()));
        Ok(response(
            StatusCode::OK,
            Some(odoh::MEDIA_TYPE),
            sealed.map_err(|_| Fault::Ours)?.into(),
        ))
    }
}

/// Where plain DNS would keep silent, HTTP must say something.
fn not_a_query(packet: &[u8]) -> Vec<u8> {
    let id = packet.first_chunk().copied().map_or(0, u16::from_be_bytes);
    Message { id, flags: Flags::QR, rcode: Rcode::FORMERR, ..Message::default() }
        .encode(MAX_MESSAGE_SIZE)
}
