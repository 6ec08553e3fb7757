//! The `[targets]` section, which says where the relay may connect.

use std::collections::HashMap;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::path::PathBuf;

use http::HeaderValue;
use odoh_daemon::web::bearer_header;
use odoh_daemon::{ConfigError, ConfigFile};
use odoh_formats::{AddressClass, Host, InvalidHost, Network, Period};
use odoh_transport::Authority;
use odoh_transport::client::{Fetch, PoolLimits};
use serde::Deserialize;

use crate::error::RelayError;

/// The default limit on relays after this one. Each adds latency, and multiplies the traffic that one
/// request causes.
const DEFAULT_MAX_FURTHER_RELAYS: usize = 2;

/// The rules for the hops after this relay. They apply to further relays and targets alike.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Policy {
    /// The non-public networks that the relay may connect to.
    private_networks: Vec<Network>,
    /// The ports that the relay may connect to.
    ports: Vec<u16>,
    /// The hosts that are allowed. An empty list allows every host.
    allow: Vec<HostPattern>,
    /// The hosts that are refused, even if `allow` lists them.
    deny: Vec<HostPattern>,
    /// The most relays that a path may have after this one.
    pub(crate) max_further_relays: usize,
    /// The most next hops to which connections are kept open.
    max_pooled: NonZeroU16,
    /// The most requests in flight to one next hop.
    max_requests_each: NonZeroU16,
    /// How long the next hop may take to respond.
    pub(crate) response_timeout: Period,
    /// The file with the bearer token for each private target or further relay.
    token_files: HashMap<Host, PathBuf>,
}

impl Default for Policy {
    fn default() -> Self {
        let pool = PoolLimits::default();
        Self {
            private_networks: Vec::new(),
            ports: vec![443],
            allow: Vec::new(),
            deny: Vec::new(),
            max_further_relays: DEFAULT_MAX_FURTHER_RELAYS,
            max_pooled: pool.servers,
            max_requests_each: pool.requests_per_server,
            response_timeout: Period(Fetch::DEFAULT_TIMEOUT),
            token_files: HashMap::new(),
        }
    }
}

impl Policy {
    /// Reads the token files. Returns each host's `Authorization` value, made from the first token in
    /// its file.
    pub(crate) fn credentials(
        &self,
        file: &ConfigFile,
    ) -> Result<HashMap<Host, HeaderValue>, ConfigError> {
        let load = |(host, path): (&Host, &PathBuf)| {
            Ok((host.clone(), file.load("targets.token_files", path, bearer_header)?))
        };
        self.token_files.iter().map(load).collect()
    }

    pub(crate) fn pool_limits(&self) -> PoolLimits {
        PoolLimits { servers: self.max_pooled, requests_per_server: self.max_requests_each }
    }

    /// Checks a hop's port and host. Its addresses are checked later, by
    /// [`may_reach`](Self::may_reach).
    pub(crate) fn check_hop(&self, Authority { host, port }: &Authority) -> Result<(), RelayError> {
        let is_in = |patterns: &[HostPattern]| patterns.iter().any(|pattern| pattern.matches(host));
        let is_allowed = self.ports.contains(port) && (self.allow.is_empty() || is_in(&self.allow));
        if is_allowed && !is_in(&self.deny) { Ok(()) } else { Err(RelayError::Denied) }
    }

    /// Returns whether the configuration names this very host, and not only a pattern for it.
    pub(crate) fn names(&self, host: &Host) -> bool {
        let is_host =
            |pattern: &HostPattern| matches!(pattern, HostPattern::Exactly(own) if own == host);
        self.token_files.contains_key(host) || self.allow.iter().any(is_host)
    }

    /// Returns whether the relay may connect to `address`. This is the guard against server-side
    /// request forgery, which the dialer applies to each address just before it connects.
    pub(crate) fn may_reach(&self, address: IpAddr) -> bool {
        AddressClass::of(address) == AddressClass::Public
            || self.private_networks.iter().any(|network| network.contains(address))
    }
}

/// An entry of `allow` or `deny`: one host, `*.example.org` for every name below a domain, or `*`.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
enum HostPattern {
    Exactly(Host),
    /// The suffix includes its leading dot, so that it matches only whole labels.
    EndsWith(String),
    Any,
}

impl HostPattern {
    fn matches(&self, host: &Host) -> bool {
        match (self, host) {
            (Self::Exactly(own), _) => own == host,
            (Self::EndsWith(suffix), Host::Name(name)) => name.ends_with(suffix),
            (Self::EndsWith(_), Host::Address(_)) => false,
            (Self::Any, _) => true,
        }
    }
}

impl TryFrom<String> for HostPattern {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim();
        if text == "*" {
            return Ok(Self::Any);
        }
        let pattern = match text.strip_prefix("*.") {
            Some(domain) => domain.parse().map(|host: Host| Self::EndsWith(format!(".{host}"))),
            None => text.parse().map(Self::Exactly),
        };
        pattern.map_err(|InvalidHost| "expected a host, or a pattern such as \"*.example.org\"")
    }
}
