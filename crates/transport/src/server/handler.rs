//! The interface between the server and the application that answers its requests.

use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, StatusCode};
use hyper_util::rt::TokioIo;
use odoh_fair::Holder;
use tokio::io::{AsyncRead, AsyncWrite};

/// An HTTP request whose body has been read in full.
pub type Request = http::Request<Bytes>;
/// An HTTP response with its whole body in memory.
pub type Response = http::Response<Bytes>;

/// Answers the requests that a [`Server`](super::Server) has admitted.
pub trait Handler: Send + Sync + 'static {
    /// Returns the response to a request. `peer` is the client's address, as reported by a trusted
    /// proxy if there is one.
    ///
    /// The future runs to its end even if the client resets the request. It is dropped only if the
    /// server is full, and the request has to give way to another.
    fn handle(&self, request: Request, peer: SocketAddr) -> BoxFuture<'_, Response>;

    /// Decides whether a request is allowed, before its body is read. Returning `None`, as the
    /// default does, leaves the decision to the server's [`Admission`](super::Admission).
    fn admit_request(
        &self,
        _head: &http::request::Parts,
        _client: IpAddr,
    ) -> Option<Result<(), Refusal>> {
        None
    }

    /// Lets the handler add details, such as headers, to the response for a request that the server
    /// itself refused.
    fn explain(&self, _refusal: Refusal, _response: &mut Response) {}
}

/// Marks a request whose client is in [`Rules::known_relays`](super::Rules::known_relays).
#[derive(Clone, Copy)]
pub(super) struct FromKnownRelay;

/// Returns the holder toward whose share of any limit a handler should count a request from `peer`.
pub fn holder_of(request: &Request, peer: SocketAddr) -> Holder {
    match request.extensions().get() {
        Some(FromKnownRelay) => Holder::of_relay(peer.ip()),
        None => Holder::of(peer.ip()),
    }
}

/// Why the server itself refused a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The body exceeds [`Limits::body_bytes`](super::Limits::body_bytes). The status is 413.
    BodyTooLarge,
    /// The body was cut off, or a trusted proxy's `X-Forwarded-For` is invalid. The status is 400.
    Malformed,
    /// The body did not arrive in time. The status is 408.
    BodyTooSlow,
    /// The client's source is over its request rate, or has too many requests in flight or large
    /// responses unread. The status is 429.
    OverRate,
    /// The server as a whole has too many requests in flight or responses unread, and this
    /// request is the one to give way. The status is 503.
    Overloaded,
    /// The request has no valid bearer token. The status is 401.
    Unauthenticated,
    /// The client is not allowed to use the server. The status is 403.
    Forbidden,
}

impl Refusal {
    pub(super) fn status(self) -> StatusCode {
        match self {
            Self::BodyTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Malformed => StatusCode::BAD_REQUEST,
            Self::BodyTooSlow => StatusCode::REQUEST_TIMEOUT,
            Self::OverRate => StatusCode::TOO_MANY_REQUESTS,
            Self::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
            Self::Unauthenticated => StatusCode::UNAUTHORIZED,
            Self::Forbidden => StatusCode::FORBIDDEN,
        }
    }
}

/// Creates a response that no cache may store.
pub fn response(status: StatusCode, media_type: Option<&'static str>, body: Bytes) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = response.headers_mut();
    if let Some(media_type) = media_type {
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    }
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache, no-store"));
    response
}

/// Replaces a response's `Cache-Control`, so that caches may keep it for `seconds`.
pub fn cacheable(mut response: Response, seconds: u64) -> Response {
    if let Ok(caching) = HeaderValue::try_from(format!("max-age={seconds}")) {
        response.headers_mut().insert(CACHE_CONTROL, caching);
    }
    response
}

/// Returns the byte stream of a `CONNECT` or upgrade request, or `None` if the tunnel did not open.
///
/// The future completes only after the response has been sent, so await it in another task than
/// the handler.
pub async fn tunnel(request: Request) -> Option<impl AsyncRead + AsyncWrite + Send + Unpin> {
    hyper::upgrade::on(request).await.ok().map(TokioIo::new)
}
