//! Entry points for the fuzz targets. They are not part of this crate's interface.

use http::{HeaderMap, HeaderValue};

use crate::oblivious::proxy_status::ProxyStatus;

/// Reads a `Proxy-Status` header, and returns the error type that would go into the log.
pub fn proxy_status_error(value: &[u8]) -> Option<String> {
    let mut headers = HeaderMap::new();
    headers.insert("proxy-status", HeaderValue::from_bytes(value).ok()?);
    ProxyStatus::of(&headers).error
}
