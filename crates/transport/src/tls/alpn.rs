//! The ALPN identifiers of the protocols that this crate negotiates.

/// The ALPN identifier of HTTP/2.
pub(crate) const HTTP2: &[u8] = b"h2";
/// The ALPN identifier of HTTP/1.1.
pub(crate) const HTTP1: &[u8] = b"http/1.1";
/// The ALPN identifier of the TLS-ALPN-01 challenge (RFC 8737).
pub(crate) const ACME_PROTOCOL: &[u8] = b"acme-tls/1";
