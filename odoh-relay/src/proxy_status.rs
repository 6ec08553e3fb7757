//! The `Proxy-Status` header (RFC 9209), which tells a client whether a response is the relay's own
//! or the next hop's.
//!
//! Every value ends with `key-tunnel`. That parameter tells a client that this relay has a tunnel,
//! so it never needs to fetch a key directly from a target.

use std::fmt;

use http::{HeaderName, HeaderValue};
use odoh_transport::server::Response;

const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");

/// The value for a 200 from the next hop. Nearly every response has it, so it is not formatted anew.
const RECEIVED_OK: HeaderValue =
    HeaderValue::from_static("odoh-relay; received-status=200; key-tunnel");

/// Marks a response as the relay's own error, of one of the types in RFC 9209 §2.3.
pub(crate) fn set_error(response: &mut Response, error_type: &str) {
    set(response, format_args!("; error={error_type}"));
}

/// Marks a response's status as received from the next hop.
pub(crate) fn set_received(response: &mut Response) {
    match response.status().as_u16() {
        200 => {
            response.headers_mut().insert(PROXY_STATUS, RECEIVED_OK);
        }
        status => set(response, format_args!("; received-status={status}")),
    }
}

/// Marks a response as the relay's own acceptance of a `CONNECT` request.
pub(crate) fn set_tunnel_opened(response: &mut Response) {
    set(response, format_args!(""));
}

fn set(response: &mut Response, parameters: fmt::Arguments<'_>) {
    if let Ok(value) = HeaderValue::try_from(format!("odoh-relay{parameters}; key-tunnel")) {
        response.headers_mut().insert(PROXY_STATUS, value);
    }
}
