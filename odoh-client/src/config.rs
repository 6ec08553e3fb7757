//! `client.toml`.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;

use odoh::Suite;
use odoh_daemon::sections::Outbound;
use odoh_daemon::web::TlsSection;
use odoh_daemon::{AdminSection, ConfigError, ConfigFile};
use odoh_dns_service::anchors;
use odoh_dns_service::config::{
    Access, Cache, Filter, Local, NetworkSection, RouteSection, ServerAddress,
};
use odoh_formats::{Host, Period};
use odoh_resolver::Settings;
use odoh_transport::server::Proxies;
use odoh_wire::{Name, TtlBounds};
use serde::{Deserialize, Deserializer, de};

use crate::oblivious::token::TokenApiSection;
use crate::servers::endpoint::{Location, Position};
use crate::servers::signed_lists::ServerListSection;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) listen: Listen,
    pub(crate) tls: Option<TlsSection>,
    pub(crate) proxy: Proxies,
    pub(crate) outbound: ClientOutbound,
    pub(crate) access: Access,
    pub(crate) cache: Cache,
    pub(crate) filter: Filter,
    pub(crate) local: Local,
    pub(crate) routes: Vec<RouteSection>,
    pub(crate) network: NetworkSection,
    pub(crate) dnssec: DnssecSection,
    pub(crate) admin: AdminSection,
    pub(crate) relays: Vec<RelaySection>,
    pub(crate) targets: Vec<TargetSection>,
    pub(crate) lists: Vec<ServerListSection>,
    pub(crate) privacy: Privacy,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Listen {
    pub(crate) dns: Option<Vec<SocketAddr>>,
    pub(crate) https: Vec<SocketAddr>,
    pub(crate) http: Vec<SocketAddr>,
    pub(crate) dot: Vec<SocketAddr>,
    pub(crate) doq: Vec<SocketAddr>,
    pub(crate) admin: Vec<SocketAddr>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ClientOutbound {
    ca_files: Vec<PathBuf>,
    hosts: std::collections::HashMap<Host, Vec<std::net::IpAddr>>,
    pub(crate) bootstrap: Option<Vec<ServerAddress>>,
}

impl ClientOutbound {
    /// The part that every daemon has.
    pub(crate) fn common(&self) -> Outbound {
        Outbound { ca_files: self.ca_files.clone(), hosts: self.hosts.clone() }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RelaySection {
    pub(crate) url: Location,
    pub(crate) operator: Option<String>,
    #[serde(default)]
    pub(crate) position: Position,
    pub(crate) token_file: Option<PathBuf>,
    pub(crate) token_api: Option<TokenApiSection>,
}

impl From<Location> for RelaySection {
    fn from(url: Location) -> Self {
        Self { url, operator: None, position: Position::Any, token_file: None, token_api: None }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TargetSection {
    pub(crate) url: Location,
    pub(crate) operator: Option<String>,
    #[serde(default, deserialize_with = "suite")]
    pub(crate) suite: Suite,
}

impl From<Location> for TargetSection {
    fn from(url: Location) -> Self {
        Self { url, operator: None, suite: Suite::default() }
    }
}

fn suite<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Suite, D::Error> {
    String::deserialize(deserializer)?.trim().parse().map_err(de::Error::custom)
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Privacy {
    pub(crate) key_fetch: KeyFetch,
    pub(crate) allow_same_operator: bool,
    pub(crate) hops: usize,
    pub(crate) selection: Selection,
    /// Refetches after a target has rejected its key: so many at once, then one per interval.
    pub(crate) key_refetch_burst: NonZeroU32,
    pub(crate) key_refetch_every: Period,
}

impl Default for Privacy {
    fn default() -> Self {
        Self {
            key_fetch: KeyFetch::Auto,
            allow_same_operator: false,
            hops: 1,
            selection: Selection::Random,
            key_refetch_burst: NonZeroU32::MIN.saturating_add(2),
            key_refetch_every: Period::seconds(60),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum KeyFetch {
    Auto,
    Relay,
    Direct,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Selection {
    Random,
    InOrder,
}

/// The validator's share of this, for zones' keys, is about 1 MiB: enough for a thousand zones.
const RESOLVER_CACHE_BYTES: u64 = 8 << 20;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct DnssecSection {
    /// Whether oblivious answers are validated here, rather than believed.
    pub(crate) validate: bool,
    trust_anchors: Option<Vec<PathBuf>>,
    insecure_zones: Vec<Name>,
}

impl DnssecSection {
    pub(crate) fn load(&self, file: &ConfigFile, ttl: TtlBounds) -> Result<Settings, ConfigError> {
        let mut settings = Settings::default();
        settings.trust_anchors =
            anchors::load(file, "dnssec.trust_anchors", self.trust_anchors.as_deref())?;
        settings.insecure_zones = self.insecure_zones.clone();
        (settings.ttl, settings.cache_bytes) = (ttl, RESOLVER_CACHE_BYTES);
        anchors::warn_of_surprises(&settings);
        Ok(settings)
    }
}

/// Each of these replaces the file's list.
#[derive(clap::Args, Clone, Default)]
pub(crate) struct Overrides {
    /// An address to serve DNS on. May be repeated
    #[arg(long, global = true, value_name = "ADDRESS:PORT")]
    pub(crate) listen: Vec<SocketAddr>,
    /// A relay's URL, URI template or sdns:// stamp. May be repeated
    #[arg(long, global = true, value_name = "URL")]
    pub(crate) relay: Vec<Location>,
    /// A target's URL or sdns:// stamp. May be repeated
    #[arg(long, global = true, value_name = "URL")]
    pub(crate) target: Vec<Location>,
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_documented_defaults_are_the_real_ones() {
        odoh_testnet::assert_documented_defaults::<super::Privacy>("privacy");
        odoh_testnet::assert_documented_defaults::<super::DnssecSection>("dnssec");
    }
}
