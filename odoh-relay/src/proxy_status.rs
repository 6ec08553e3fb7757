//! The `Proxy-Status` header (RFC 9209), which tells a client whether a response is the relay's own
//! or the next hop's.
//!
//! Every value has the parameter `key-tunnel`, which says that this relay has a tunnel. On a
//! forwarded response, `first-key` says whether the query's key is the first in the relay's copy.

use std::fmt;

use http::{HeaderName, HeaderValue};
use odoh_transport::server::Response;

const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");

/// The values that nearly all responses have, so that they are not formatted anew.
const FORWARDED_OK: HeaderValue =
    HeaderValue::from_static("odoh-relay; received-status=200; first-key; key-tunnel");
const FORWARDED_OK_OTHER_KEY: HeaderValue =
    HeaderValue::from_static("odoh-relay; received-status=200; first-key=?0; key-tunnel");

/// Marks a response as the relay's own error, of one of the types in RFC 9209 §2.3.
pub(crate) fn set_error(response: &mut Response, error_type: &str) {
    set(response, format_args!("; error={error_type}"));
}

/// Marks a response's status as received from the next hop.
pub(crate) fn set_received(response: &mut Response) {
    let status = response.status().as_u16();
    set(response, format_args!("; received-status={status}"));
}

/// Marks a response as the next hop's answer to a query, and says whether the query's key is the one
/// that this relay's clients should use.
pub(crate) fn set_forwarded(response: &mut Response, is_first_key: bool) {
    match (response.status().as_u16(), is_first_key) {
        (200, _) => {
            let value = if is_first_key { FORWARDED_OK } else { FORWARDED_OK_OTHER_KEY };
            response.headers_mut().insert(PROXY_STATUS, value);
        }
        (status, true) => set(response, format_args!("; received-status={status}; first-key")),
        (status, false) => set(response, format_args!("; received-status={status}; first-key=?0")),
    }
}

/// Marks a response as the relay's own, and as no error.
pub(crate) fn set_own_success(response: &mut Response) {
    set(response, format_args!(""));
}

fn set(response: &mut Response, parameters: fmt::Arguments<'_>) {
    if let Ok(value) = HeaderValue::try_from(format!("odoh-relay{parameters}; key-tunnel")) {
        response.headers_mut().insert(PROXY_STATUS, value);
    }
}
