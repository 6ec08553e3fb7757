//! The `[listen]` section.

use std::net::SocketAddr;

use odoh_transport::Authority;
use serde::Deserialize;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Listen {
    pub(crate) dns: Vec<SocketAddr>,
    pub(crate) https: Option<Vec<SocketAddr>>,
    pub(crate) http: Vec<SocketAddr>,
    pub(crate) dot: Vec<SocketAddr>,
    pub(crate) doq: Vec<SocketAddr>,
    pub(crate) admin: Vec<SocketAddr>,
    pub(crate) public_host: Option<Authority>,
}
