//! `[targets]`: where the relay is willing to connect.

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

use crate::error::Fault;

/// It holds for further relays as it does for targets.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Policy {
    private_networks: Vec<Network>,
    ports: Vec<u16>,
    /// If empty, every host that is not denied.
    allow: Vec<HostPattern>,
    deny: Vec<HostPattern>,
    pub(crate) max_further_relays: usize,
    max_pooled: NonZeroU16,
    max_requests_each: NonZeroU16,
    pub(crate) response_timeout: Period,
    /// For private targets, and private relays further along.
    token_files: HashMap<Host, PathBuf>,
}

impl Default for Policy {
    fn default() -> Self {
        let (private_networks, allow, deny) = Default::default();
        let PoolLimits { servers: max_pooled, requests_per_server: max_requests_each } =
            PoolLimits::default();
        let response_timeout = Period(Fetch::DEFAULT_TIMEOUT);
        Self {
            private_networks,
            ports: vec![443],
            allow,
            deny,
            max_further_relays: 2,
            max_pooled,
            max_requests_each,
            response_timeout,
            token_files: HashMap::new(),
        }
    }
}

impl Policy {
    /// The `Authorization` for each host that has a token file: the first token in it.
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

    pub(crate) fn admit(&self, Authority { host, port }: &Authority) -> Result<(), Fault> {
        let listed =
            |patterns: &[HostPattern]| patterns.iter().any(|pattern| pattern.matches(host));
        let allowed = self.ports.contains(port) && (self.allow.is_empty() || listed(&self.allow));
        if allowed && !listed(&self.deny) { Ok(()) } else { Err(Fault::Denied) }
    }

    /// The address guard. It is applied to each address at the moment of connecting.
    pub(crate) fn may_reach(&self, address: IpAddr) -> bool {
        AddressClass::of(address) == AddressClass::Public
            || self.private_networks.iter().any(|network| network.contains(address))
    }
}

/// A host, `*.example.org` for all below a name, or `*`.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
enum HostPattern {
    Exactly(Host),
    /// With its leading dot.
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
        let pattern = match (text.trim(), text.trim().strip_prefix("*.")) {
            ("*", _) => Ok(Self::Any),
            (_, Some(name)) => name.parse().map(|host: Host| Self::EndsWith(format!(".{host}"))),
            (host, None) => host.parse().map(Self::Exactly),
        };
        pattern.map_err(|InvalidHost| "expected a host, or a pattern such as \"*.example.org\"")
    }
}
