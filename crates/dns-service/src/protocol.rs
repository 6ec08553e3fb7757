//! Identifiers that the listeners and the forwarder share.

pub(crate) const DOT_ALPN: &[u8] = b"dot";
pub(crate) const DOH_MEDIA_TYPE: &str = "application/dns-message";
