//! Reads what a relay says about a response in `Proxy-Status` (RFC 9209).
//!
//! A plain proxy passes on whatever the target wrote there, so nothing in it is proof.

use http::{HeaderMap, StatusCode};

use super::error::{ErrorResponse, Responder};

/// The most characters kept of a relay's error type: enough for every registered error type.
const MAX_ERROR_LENGTH: usize = 40;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct ProxyStatus {
    /// Whether the relay says that it has the key tunnel.
    pub(crate) claims_tunnel: bool,
    /// Whether the query's key is the first in the relay's copy, if the relay says.
    pub(crate) is_first_key: Option<bool>,
    /// The type of error, if the response is the relay's own.
    pub(crate) error: Option<String>,
    /// Whether the status is that of the next hop.
    pub(crate) is_forwarded: bool,
}

impl ProxyStatus {
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        let mut status = Self::default();
        let values = headers.get_all("proxy-status").into_iter().filter_map(|v| v.to_str().ok());
        let proxies = values.flat_map(|value| value.split(','));
        for parameter in proxies.flat_map(|proxy| proxy.split(';').skip(1)).map(str::trim) {
            match parameter.split_once('=').unwrap_or((parameter, "?1")) {
                ("key-tunnel", "?1") => status.claims_tunnel = true,
                ("first-key", value) => status.is_first_key = Some(value == "?1"),
                ("received-status", _) => status.is_forwarded = true,
                ("error", error) => {
                    let plain = error.chars().filter(|c| c.is_ascii_lowercase() || *c == '_');
                    status.error = Some(plain.take(MAX_ERROR_LENGTH).collect());
                }
                _ => {}
            }
        }
        status
    }

    /// Describes the error response that had this header.
    pub(crate) fn explain(self, status: StatusCode) -> ErrorResponse {
        let is_gateway_error =
            matches!(status, StatusCode::BAD_GATEWAY | StatusCode::GATEWAY_TIMEOUT);
        let from = match (self.is_forwarded, self.error.is_some() || is_gateway_error) {
            (true, _) => Responder::Target,
            (false, true) => Responder::Relay,
            (false, false) => Responder::RelayOrTarget,
        };
        ErrorResponse { status, cause: self.error, from }
    }
}
