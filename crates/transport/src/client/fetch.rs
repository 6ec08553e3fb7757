//! A request for the HTTPS client to send.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE, UPGRADE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use odoh_fair::Holder;

use crate::url::Url;

/// The default limit on a response's body. It has room for the largest ODoH message or key list.
const DEFAULT_MAX_RESPONSE: usize = 66 << 10;

/// The limit on a response's headers, which bounds the memory that a server can tie up.
pub(super) const MAX_HEADER_BYTES: u32 = 32 << 10;

/// One HTTP request, with the limits that apply to its response.
#[derive(Clone)]
pub struct Fetch {
    pub(super) method: Method,
    pub(super) url: Url,
    /// The request's headers. The client adds only `Host` and `Content-Length`, where needed.
    pub headers: HeaderMap,
    pub(super) body: Bytes,
    /// The largest response body that is accepted, in bytes.
    pub max_response: usize,
    /// The time allowed for the whole response, counted from when a connection is available.
    pub timeout: Duration,
    /// The user toward whose share of the client's limits the request counts. It is not sent.
    pub holder: Holder,
}

impl Fetch {
    /// The default [`timeout`](Self::timeout): a little more than a target takes at worst.
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(11);

    /// Creates a request with no headers and the default limits.
    pub fn new(method: Method, url: Url, body: Bytes) -> Self {
        Self {
            method,
            url,
            headers: HeaderMap::new(),
            body,
            max_response: DEFAULT_MAX_RESPONSE,
            timeout: Self::DEFAULT_TIMEOUT,
            holder: Holder::LOCAL,
        }
    }

    /// Creates a `GET` request with no headers and the default limits.
    pub fn get(url: Url) -> Self {
        Self::new(Method::GET, url, Bytes::new())
    }

    /// Creates a `POST` request that asks for an uncached response of the same media type.
    pub fn post(url: Url, media_type: &'static str, body: Bytes) -> Self {
        let fields = [
            (CONTENT_TYPE, media_type),
            (ACCEPT, media_type),
            (CACHE_CONTROL, "no-cache, no-store"),
        ];
        // The spare entry is for `Content-Length`, which is added when the request is sent.
        let mut headers = HeaderMap::with_capacity(fields.len() + 1);
        for (name, value) in fields {
            headers.insert(name, HeaderValue::from_static(value));
        }
        Self { headers, ..Self::new(Method::POST, url, body) }
    }

    /// Returns the URL that is requested.
    pub fn url(&self) -> &Url {
        &self.url
    }

    /// Returns whether a response with `status` turns the connection or stream into a tunnel.
    pub(super) fn is_tunnel_opened_by(&self, status: StatusCode) -> bool {
        match self.method {
            Method::CONNECT => status.is_success(),
            _ => status == StatusCode::SWITCHING_PROTOCOLS && self.headers.contains_key(UPGRADE),
        }
    }
}

/// The address that a response came from. The client adds it to the response's extensions.
///
/// Through a tunnel the address is unknown, and is given as `0.0.0.0:0`.
#[derive(Clone, Copy, Debug)]
pub struct ConnectedTo(
    /// The server's address and port.
    pub SocketAddr,
);
