//! The relay's own errors, and the `Proxy-Status` (RFC 9209) that is on every response.

use bytes::Bytes;
use http::header::{ALLOW, RETRY_AFTER};
use http::{HeaderName, HeaderValue, StatusCode};
use odoh_transport::client::FetchError;
use odoh_transport::server::{Response, response};

const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    // The client's.
    NoSuchPath,
    WrongMethod,
    WrongMediaType,
    Malformed,
    Denied,
    Loop,
    OverRate,
    // The next hop's, or the network's.
    Upstream(FetchError),
    NotAKeyList,
    // Ours: the next hop wants a token that we do not have.
    NotAdmitted,
}

impl From<FetchError> for Fault {
    fn from(error: FetchError) -> Self {
        Self::Upstream(error)
    }
}

impl Fault {
    pub(crate) fn status(self) -> (StatusCode, &'static str) {
        let gateway = |error| (StatusCode::BAD_GATEWAY, error);
        match self {
            Self::NoSuchPath => (StatusCode::NOT_FOUND, "http_request_error"),
            Self::WrongMethod => (StatusCode::METHOD_NOT_ALLOWED, "http_request_error"),
            Self::WrongMediaType => (StatusCode::UNSUPPORTED_MEDIA_TYPE, "http_request_error"),
            Self::Malformed => (StatusCode::BAD_REQUEST, "http_request_error"),
            Self::Denied => (StatusCode::FORBIDDEN, "http_request_denied"),
            Self::Loop => (StatusCode::LOOP_DETECTED, "proxy_loop_detected"),
            Self::OverRate => (StatusCode::TOO_MANY_REQUESTS, "http_request_denied"),
            Self::NotAdmitted => gateway("proxy_configuration_error"),
            Self::NotAKeyList => gateway("http_protocol_error"),
            Self::Upstream(error) => match error {
                FetchError::Prohibited => (StatusCode::FORBIDDEN, "destination_ip_prohibited"),
                FetchError::Busy => (StatusCode::SERVICE_UNAVAILABLE, "connection_limit_reached"),
                FetchError::Lookup => gateway("dns_error"),
                FetchError::LookupTimeout => gateway("dns_timeout"),
                FetchError::Unreachable => gateway("destination_ip_unroutable"),
                FetchError::ConnectTimeout => gateway("connection_timeout"),
                FetchError::Refused => gateway("connection_refused"),
                FetchError::Certificate => gateway("tls_certificate_error"),
                FetchError::Tls => gateway("tls_protocol_error"),
                FetchError::Broken | FetchError::ResponseIncomplete => {
                    gateway("http_response_incomplete")
                }
                FetchError::Protocol => gateway("http_protocol_error"),
                FetchError::ResponseTimeout => {
                    (StatusCode::GATEWAY_TIMEOUT, "http_response_timeout")
                }
                FetchError::ResponseTooLarge => gateway("http_response_body_size"),
            },
        }
    }

    pub(crate) fn response(self) -> Response {
        let (status, error) = self.status();
        let mut response = response(status, None, Bytes::new());
        let extra = match status {
            StatusCode::METHOD_NOT_ALLOWED => Some((ALLOW, HeaderValue::from_static("GET, POST"))),
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                Some((RETRY_AFTER, 1.into()))
            }
            _ => None,
        };
        response.headers_mut().extend(extra);
        mark_error(&mut response, error);
        response
    }
}

pub(crate) fn mark_error(response: &mut Response, error: &str) {
    mark(response, format_args!("; error={error}"));
}

/// For a response that is the next hop's.
pub(crate) fn mark_received(response: &mut Response) {
    const USUAL: HeaderValue =
        HeaderValue::from_static("odoh-relay; received-status=200; key-tunnel");
    match response.status().as_u16() {
        200 => drop(response.headers_mut().insert(PROXY_STATUS, USUAL)),
        status => mark(response, format_args!("; received-status={status}")),
    }
}

/// `key-tunnel` tells a client that it need never fetch a key from the target itself.
pub(crate) fn mark(response: &mut Response, detail: std::fmt::Arguments<'_>) {
    let value = HeaderValue::try_from(format!("odoh-relay{detail}; key-tunnel"));
    response.headers_mut().extend(value.ok().map(|value| (PROXY_STATUS, value)));
}
