//! The sections of `client.toml`, and the command-line options that override them.
//!
//! `docs/configuration.md` is the reference for each key.

use std::collections::HashMap;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::PathBuf;

use odoh::Suite;
use odoh_daemon::sections::Outbound;
use odoh_daemon::web::{AcmeSection, TlsSection};
use odoh_daemon::{AdminSection, ConfigError, ConfigFile};
use odoh_dns_service::config::{
    Access, Cache, Filter, ForwardingRuleSection, Local, NetworkSection,
};
use odoh_dns_service::{PrefixSource, Server, anchors};
use odoh_formats::{Host, Period};
use odoh_resolver::Settings;
use odoh_transport::Authority;
use odoh_transport::client::Proxy;
use odoh_transport::listen::ListenAddress;
use odoh_transport::server::Proxies;
use odoh_wire::{Name, TtlBounds};
use serde::{Deserialize, Deserializer, de};

use crate::oblivious::token::TokenApiSection;
use crate::servers::builtin;
use crate::servers::endpoint::{Location, Position};
use crate::servers::signed_lists::ServerListSection;

/// The whole configuration file, parsed but not yet checked for consistency.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) listen: Listen,
    pub(crate) tls: Option<TlsSection>,
    pub(crate) acme: Option<AcmeSection>,
    pub(crate) profile: ProfileSection,
    pub(crate) limits: DeviceLimits,
    pub(crate) proxy: Proxies,
    pub(crate) outbound: ClientOutbound,
    pub(crate) access: Access,
    pub(crate) cache: Cache,
    pub(crate) filter: Filter,
    pub(crate) local: Local,
    /// The forwarding rules.
    pub(crate) routes: Vec<ForwardingRuleSection>,
    pub(crate) network: NetworkSection,
    pub(crate) dnssec: DnssecSection,
    pub(crate) dns64: Dns64Section,
    pub(crate) clock: ClockSection,
    pub(crate) admin: AdminSection,
    pub(crate) relays: Vec<RelaySection>,
    pub(crate) targets: Vec<TargetSection>,
    /// The server lists. Block lists are under `filter`.
    pub(crate) lists: Vec<ServerListSection>,
    pub(crate) privacy: Privacy,
}

/// `[listen]`: the addresses to serve on, for each protocol.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Listen {
    /// The addresses for plain DNS. `None` selects port 53 on loopback, and `[]` turns it off.
    pub(crate) dns: Option<Vec<ListenAddress>>,
    pub(crate) https: Vec<ListenAddress>,
    pub(crate) http: Vec<ListenAddress>,
    pub(crate) dot: Vec<ListenAddress>,
    pub(crate) doq: Vec<ListenAddress>,
    pub(crate) admin: Vec<ListenAddress>,
    /// The host and port at which devices reach the DoH listener, if not those of the certificate.
    pub(crate) public_host: Option<Authority>,
}

/// `[profile]`: the Apple profile that the DoH listener offers.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ProfileSection {
    /// The CA certificate that the profile installs.
    pub(crate) ca_file: Option<PathBuf>,
}

/// `[limits]`: the load that one device may cause.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct DeviceLimits {
    /// The queries that each address may send on average. Zero means no limit.
    pub(crate) requests_per_second: u32,
}

/// `[outbound]`: how the client finds and authenticates the hosts that it connects to.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ClientOutbound {
    ca_files: Vec<PathBuf>,
    hosts: HashMap<Host, Vec<IpAddr>>,
    /// The resolvers that find relays' and targets' addresses. `None` selects the built-in ones.
    pub(crate) bootstrap: Option<Vec<Server>>,
    /// The proxy that all HTTPS goes through.
    pub(crate) proxy: Option<Proxy>,
}

impl ClientOutbound {
    /// Returns the keys of this section that the relay and the target have too.
    pub(crate) fn common(&self) -> Outbound {
        Outbound { ca_files: self.ca_files.clone(), hosts: self.hosts.clone() }
    }
}

/// `[dns64]`: reaching IPv4 hosts from an IPv6-only network.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Dns64Section {
    pub(crate) prefix: PrefixSource,
}

/// `[clock]`: what may be resolved while this machine's clock is behind.
#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ClockSection {
    /// The names of time servers. Each stands for the names below it too.
    #[serde(deserialize_with = "time_servers")]
    pub(crate) time_servers: Vec<Name>,
}

impl Default for ClockSection {
    fn default() -> Self {
        let names = builtin::TIME_SERVERS.into_iter().filter_map(|name| name.parse().ok());
        Self { time_servers: names.collect() }
    }
}

fn time_servers<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Name>, D::Error> {
    let names = Vec::<Name>::deserialize(deserializer)?;
    match names.iter().any(|name| name.is_root() || name.is_wildcard()) {
        true => Err(de::Error::custom(
            "expected names such as \"pool.ntp.org\". Each covers the names below it",
        )),
        false => Ok(names),
    }
}

/// One entry of `[[relays]]`.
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

/// One entry of `[[targets]]`.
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

/// `[privacy]`: how paths are formed and chosen, and how keys are fetched.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Privacy {
    pub(crate) key_fetch: KeyFetch,
    /// The proxy through which keys are fetched when no relay has the key tunnel.
    pub(crate) key_proxy: Option<Proxy>,
    /// Whether names under suffixes such as `lan` are answered here. `None` means that they are if
    /// some target is a public one.
    pub(crate) keep_undelegated_local: Option<bool>,
    /// Whether a relay may lead to a target of the same operator, who would then see everything.
    pub(crate) allow_same_operator: bool,
    /// The number of relays on each path.
    pub(crate) hops: usize,
    pub(crate) selection: Selection,
    /// How many times in quick succession a key is fetched again after the target has rejected it.
    pub(crate) key_refetch_burst: NonZeroU32,
    /// The interval at which one more refetch is allowed, once the burst is used up.
    pub(crate) key_refetch_every: Period,
}

impl Default for Privacy {
    fn default() -> Self {
        Self {
            key_fetch: KeyFetch::Auto,
            key_proxy: None,
            keep_undelegated_local: None,
            allow_same_operator: false,
            hops: 1,
            selection: Selection::Balanced,
            key_refetch_burst: NonZeroU32::MIN.saturating_add(2),
            key_refetch_every: Period::seconds(60),
        }
    }
}

/// `privacy.key_fetch`: how a target's key may be fetched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum KeyFetch {
    /// Fetches through a relay's key tunnel, else through the key proxy, else directly.
    Auto,
    /// Fetches through a relay's key tunnel, else through the key proxy, and never directly.
    Relay,
    /// Always fetches from the target itself, which then sees this machine's address.
    Direct,
}

/// `privacy.selection`: how a path is chosen among equally healthy ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Selection {
    /// Picks a target at random, and the fastest relay to it.
    Balanced,
    /// Picks a path at random.
    Random,
    /// Picks the first path in the order of the configuration.
    InOrder,
}

/// The cache budget for validation. About 1 MiB of it goes to zones' keys, which is enough for a
/// thousand zones.
const RESOLVER_CACHE_BYTES: u64 = 8 << 20;

/// Returns the validator's settings before any key of `[dnssec]` is applied.
pub(crate) fn validator_settings() -> Settings {
    let mut settings = Settings::default();
    settings.cache_bytes = RESOLVER_CACHE_BYTES;
    // One target's bad keys must not spoil the answers of the others.
    settings.cache_key_failures = false;
    settings
}

/// `[dnssec]`: the client's own validation. It covers forwarded names by default, and the targets'
/// answers if `validate` is set.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct DnssecSection {
    /// Whether oblivious answers are validated here. If not, the target's AD flag is trusted.
    pub(crate) validate: bool,
    trust_anchors: Option<Vec<PathBuf>>,
    insecure_zones: Vec<Name>,
}

impl DnssecSection {
    /// Reads the trust anchors, and returns the validator's settings.
    pub(crate) fn load(&self, file: &ConfigFile, ttl: TtlBounds) -> Result<Settings, ConfigError> {
        let mut settings = validator_settings();
        settings.trust_anchors =
            anchors::load(file, "dnssec.trust_anchors", self.trust_anchors.as_deref())?;
        settings.insecure_zones = self.insecure_zones.clone();
        settings.ttl = ttl;
        anchors::warn_if_unusable(&settings);
        Ok(settings)
    }
}

/// The command-line options that each replace the matching array in the configuration file.
#[derive(clap::Args, Clone, Default)]
pub(crate) struct Overrides {
    /// An address to serve DNS on. May be repeated
    #[arg(long, global = true, value_name = "ADDRESS:PORT")]
    pub(crate) listen: Vec<ListenAddress>,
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
