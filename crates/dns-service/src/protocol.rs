//! Identifiers that the listeners and the forwarder share.

/// The ALPN identifier of DNS over TLS.
pub(crate) const DOT_ALPN: &[u8] = b"dot";
/// The media type of a DNS message in an HTTP body (RFC 8484 §6).
pub(crate) const DOH_MEDIA_TYPE: &str = "application/dns-message";
