//! The target's HTTP side (RFC 9230 §4.3, §8).

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{ALLOW, CACHE_CONTROL};
use http::{HeaderValue, Method, StatusCode};
use odoh::{OpenError, Padding, Plaintext, ReplySealer, SealedQuery, Suite};
use odoh_dns_service::Service;
use odoh_transport::has_media_type;
use odoh_transport::server::{Handler, Request, Response, response};
use odoh_wire::{Flags, MAX_MESSAGE_SIZE, Message, Rcode};

use crate::Keys;
use crate::recursion::Recursion;

pub(crate) const QUERY_PATH: &str = "/dns-query";

/// An hour: short enough that clients soon follow a key that the operator has replaced.
const CONFIG_CACHING: HeaderValue = HeaderValue::from_static("max-age=3600");

pub(crate) struct Oblivious {
    pub(crate) keys: Arc<Keys>,
    pub(crate) service: Arc<Service<Recursion>>,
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
    fn handle(&self, request: Request, _relay: SocketAddr) -> BoxFuture<'_, Response> {
        Box::pin(async move {
            let outcome = match request.uri().path() {
                QUERY_PATH => self.answer(&request).await,
                odoh::WELL_KNOWN_CONFIGS_PATH => {
                    self.configs(&request, |suite| suite == Suite::default())
                }
                odoh::ALL_CONFIGS_PATH => self.configs(&request, |_| true),
                _ => Err(Fault::NoSuchPath),
            };
            outcome.unwrap_or_else(Fault::response)
        })
    }
}

impl Oblivious {
    fn configs(&self, request: &Request, wanted: fn(Suite) -> bool) -> Result<Response, Fault> {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return Err(Fault::WrongMethod { allowed: "GET, HEAD" });
        }
        let list = self.keys.configs(wanted).encode().map_err(|_| Fault::Ours)?;
        let mut response = response(StatusCode::OK, Some("application/octet-stream"), list.into());
        response.headers_mut().insert(CACHE_CONTROL, CONFIG_CACHING);
        Ok(response)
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
        let reply = self.service.answer(query.dns_message(), ReplySealer::MAX_DNS_MESSAGE).await;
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
