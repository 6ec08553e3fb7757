//! Entry points for the fuzz targets. They are not part of this crate's interface.

use http::{HeaderMap, HeaderValue};

use crate::commands::import;
use crate::oblivious::proxy_status::ProxyStatus;

/// Reads a `Proxy-Status` header, and returns the error type that would go into the log.
pub fn proxy_status_error(value: &[u8]) -> Option<String> {
    let mut headers = HeaderMap::new();
    headers.insert("proxy-status", HeaderValue::from_bytes(value).ok()?);
    ProxyStatus::of(&headers).error
}

/// Converts a `dnscrypt-proxy.toml` whose other files all hold `other_files`, and returns the new
/// configuration.
pub fn import(text: &str, other_files: &str) -> Option<String> {
    let imported = import::convert(text, "/etc".as_ref(), &|_| Ok(other_files.into()));
    imported.ok().map(|imported| imported.config)
}
