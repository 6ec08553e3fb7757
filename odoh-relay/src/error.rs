//! The relay's own errors, and the responses that report them.

use bytes::Bytes;
use http::header::{ALLOW, RETRY_AFTER};
use http::{HeaderValue, StatusCode};
use odoh_transport::client::FetchError;
use odoh_transport::server::{Response, response};

use crate::proxy_status;

/// Why the relay refused a request, or got no usable response to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RelayError {
    // The client's mistakes.
    /// The relay serves nothing at the request's URL path.
    NotFound,
    /// The method is not served, or is `GET` for something other than a key list.
    WrongMethod,
    /// The body is not labelled as an ODoH message.
    WrongMediaType,
    /// The body is not a well-framed ODoH query, or the hops are not validly given.
    Malformed,
    /// The policy forbids a hop, or a tunnel's destination has served no key list.
    Denied,
    /// A hop appears twice in the path, or is this relay.
    Loop,
    /// The client's source has asked for too many new hosts or tunnels.
    OverRate,
    // Failures of the next hop or the network.
    /// The request to the next hop got no usable response.
    Upstream(FetchError),
    /// The target's response to a request for its keys is not a usable key list.
    NotAKeyList,
    /// The body of a 200 response to a query is neither empty nor a well-framed ODoH response.
    NotAReply,
    // The operator's mistake.
    /// The next hop requires a bearer token, and the relay has no valid one.
    TokenRequired,
}

impl From<FetchError> for RelayError {
    fn from(error: FetchError) -> Self {
        Self::Upstream(error)
    }
}

impl RelayError {
    /// Returns the HTTP status and the `Proxy-Status` error type (RFC 9209 §2.3).
    pub(crate) fn status_and_type(self) -> (StatusCode, &'static str) {
        let gateway = |error_type| (StatusCode::BAD_GATEWAY, error_type);
        match self {
            Self::NotFound => (StatusCode::NOT_FOUND, "http_request_error"),
            Self::WrongMethod => (StatusCode::METHOD_NOT_ALLOWED, "http_request_error"),
            Self::WrongMediaType => (StatusCode::UNSUPPORTED_MEDIA_TYPE, "http_request_error"),
            Self::Malformed => (StatusCode::BAD_REQUEST, "http_request_error"),
            Self::Denied => (StatusCode::FORBIDDEN, "http_request_denied"),
            Self::Loop => (StatusCode::LOOP_DETECTED, "proxy_loop_detected"),
            Self::OverRate => (StatusCode::TOO_MANY_REQUESTS, "http_request_denied"),
            Self::TokenRequired => gateway("proxy_configuration_error"),
            Self::NotAKeyList | Self::NotAReply => gateway("http_protocol_error"),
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

    /// Returns the response that reports this error to the client.
    pub(crate) fn response(self) -> Response {
        let (status, error_type) = self.status_and_type();
        let mut response = response(status, None, Bytes::new());
        match status {
            StatusCode::METHOD_NOT_ALLOWED => {
                response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, POST"));
            }
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => {
                response.headers_mut().insert(RETRY_AFTER, HeaderValue::from(1));
            }
            _ => {}
        }
        proxy_status::set_error(&mut response, error_type);
        response
    }
}
