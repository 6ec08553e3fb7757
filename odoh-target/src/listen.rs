//! The `[listen]` section.

use std::net::SocketAddr;

use odoh_daemon::web::HEALTH_PATH;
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
    pub(crate) query_path: QueryPath,
}

/// The longest URL path that a DNS stamp can hold, and that a relay accepts.
const MAX_PATH_BYTES: usize = 255;

/// The URL paths that serve something else.
const TAKEN_PATHS: [&str; 4] =
    [odoh::WELL_KNOWN_CONFIGS_PATH, odoh::ALL_CONFIGS_PATH, HEALTH_PATH, "/resolve"];

/// The URL path for sealed queries, which DoH shares.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct QueryPath(pub(crate) String);

impl Default for QueryPath {
    fn default() -> Self {
        Self("/dns-query".into())
    }
}

impl TryFrom<String> for QueryPath {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let path = text.trim();
        // Relays and web servers differ in how they pass other characters on.
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "/-._~".contains(letter);
        if !path.starts_with('/') || !path.chars().all(is_plain) || path.len() > MAX_PATH_BYTES {
            return Err(
                "expected a path such as \"/dns-query\", of up to 255 letters, digits and /-._~",
            );
        }
        if TAKEN_PATHS.contains(&path) {
            return Err("expected a path at which the target serves nothing else");
        }
        Ok(Self(path.into()))
    }
}
