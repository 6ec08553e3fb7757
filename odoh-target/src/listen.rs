//! The `[listen]` section.

use std::net::SocketAddr;

use odoh_transport::Authority;
use serde::Deserialize;

/// The addresses to listen on, for each transport.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ListenSection {
    pub(crate) dns: Vec<SocketAddr>,
    /// `None` means port 443, whereas an empty list turns HTTPS off.
    pub(crate) https: Option<Vec<SocketAddr>>,
    pub(crate) http: Vec<SocketAddr>,
    pub(crate) dot: Vec<SocketAddr>,
    pub(crate) doq: Vec<SocketAddr>,
    pub(crate) admin: Vec<SocketAddr>,
    /// The host to print in URLs and stamps, if not the certificate's.
    pub(crate) public_host: Option<Authority>,
}
