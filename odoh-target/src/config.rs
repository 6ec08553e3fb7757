//! The target's configuration file, `target.toml`.

use std::net::SocketAddr;
use std::path::PathBuf;

use odoh_daemon::sections::Outbound;
use odoh_daemon::web::{AcmeSection, LimitsSection, OperatorSection, TlsSection};
use odoh_daemon::{AdminSection, ConfigError, ConfigFile, StateDir};
use odoh_dns_service::config::{
    Cache, Filter, ForwardingRuleSection, Local, NetworkSection, ServerAddress,
};
use odoh_dns_service::{Preview, Sections, anchors};
use odoh_policy::SpecialUse;
use odoh_resolver::{AddressPolicy, Settings, StubZone, root};
use odoh_transport::server::Proxies;
use odoh_wire::Name;
use serde::Deserialize;

use crate::access::TargetAccess;
use crate::keys::KeysSection;
use crate::listen::ListenSection;
use crate::shared_cache::SharedCacheSection;

/// The smallest `cache.size`. A smaller cache could evict the keys and delegations that a question
/// needs before the question is answered.
const MIN_CACHE_BYTES: u64 = 1 << 20;

/// The whole file as written, before any check that spans several keys.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) listen: ListenSection,
    pub(crate) tls: Option<TlsSection>,
    pub(crate) acme: Option<AcmeSection>,
    pub(crate) proxy: Proxies,
    pub(crate) limits: LimitsSection,
    pub(crate) outbound: Outbound,
    pub(crate) access: TargetAccess,
    pub(crate) keys: KeysSection,
    pub(crate) cache: Cache,
    pub(crate) filter: Filter,
    pub(crate) shared_cache: Option<SharedCacheSection>,
    local: Local,
    routes: Vec<ForwardingRuleSection>,
    network: NetworkSection,
    pub(crate) admin: AdminSection,
    pub(crate) operator: OperatorSection,
    resolver: ResolverSection,
}

/// The `[resolver]` section.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ResolverSection {
    root_hints: Option<PathBuf>,
    trust_anchors: Option<Vec<PathBuf>>,
    insecure_zones: Vec<Name>,
    stub_zones: Vec<StubZoneEntry>,
    qname_minimisation: bool,
    aggressive_nsec: bool,
    validate_sha1: bool,
    ipv4: bool,
    ipv6: bool,
    query_loopback: bool,
    query_private: bool,
    special_use_zones: bool,
}

impl Default for ResolverSection {
    fn default() -> Self {
        let Settings { qname_minimisation, aggressive_nsec, validate_sha1, addresses, .. } =
            Settings::default();
        Self {
            root_hints: None,
            trust_anchors: None,
            insecure_zones: Vec::new(),
            stub_zones: Vec::new(),
            qname_minimisation,
            aggressive_nsec,
            validate_sha1,
            ipv4: addresses.ipv4,
            ipv6: addresses.ipv6,
            query_loopback: addresses.loopback,
            query_private: addresses.private,
            special_use_zones: true,
        }
    }
}

/// An entry of `resolver.stub_zones`.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct StubZoneEntry {
    name: Name,
    servers: Vec<ServerAddress>,
}

impl Config {
    pub(crate) fn state(&self, file: &ConfigFile) -> StateDir {
        StateDir::new(file, self.state_dir.as_deref(), "odoh-target")
    }

    /// Returns the settings of the answer cache. It gets two fifths of `cache.size`, and the
    /// resolver's caches get the rest.
    fn answer_cache(&self) -> Cache {
        let mut cache = self.cache;
        cache.size.0 = cache.size.0 / 5 * 2;
        cache
    }

    pub(crate) fn service_settings(
        &self,
        file: &ConfigFile,
        listeners: &[SocketAddr],
        special_use: SpecialUse,
    ) -> Result<odoh_dns_service::Settings, ConfigError> {
        let Self { filter, local, routes, network, .. } = self;
        let cache = self.answer_cache();
        let access = &self.access.plain();
        let sections = Sections { cache, filter, access, local, routes, network, listeners };
        let mut settings = odoh_dns_service::Settings::new(file, sections, special_use)?;
        settings.ttl_jitter = true;
        Ok(settings)
    }

    /// Returns the rules of a target that has just started, for commands.
    pub(crate) fn preview(&self, file: &ConfigFile) -> Result<Preview, ConfigError> {
        let settings = self.service_settings(file, &self.listen.dns, self.special_use())?;
        Ok(Preview::new(settings, &self.state(file)))
    }

    /// Describes, for `explain`, where `name` is sent if no rule applies to it.
    pub(crate) fn default_destination(&self, name: &Name) -> String {
        describe_recursion(self.resolver.stub_zones.iter().map(|stub| &stub.name), name)
    }

    /// Returns the special-use zones that the target answers itself. A stub zone overrides them.
    pub(crate) fn special_use(&self) -> SpecialUse {
        let mut zones = if self.resolver.special_use_zones {
            SpecialUse::standard()
        } else {
            SpecialUse::default()
        };
        self.resolver.stub_zones.iter().for_each(|stub| zones.delegate(&stub.name));
        zones
    }

    pub(crate) fn resolver_settings(&self, file: &ConfigFile) -> Result<Settings, ConfigError> {
        let section = &self.resolver;
        let mut settings = Settings::default();
        if self.cache.size.0 < MIN_CACHE_BYTES {
            return Err(file
                .invalid("cache.size", "expected at least \"1MiB\", as recursion needs a cache"));
        }
        if !section.ipv4 && !section.ipv6 {
            return Err(
                file.invalid("resolver.ipv6", "expected at least one of ipv4 and ipv6 to be true")
            );
        }
        if let Some(path) = &section.root_hints {
            settings.root_hints = file.load("resolver.root_hints", path, root::parse_hints)?;
        }
        settings.trust_anchors =
            anchors::load(file, "resolver.trust_anchors", section.trust_anchors.as_deref())?;
        for (index, StubZoneEntry { name, servers }) in section.stub_zones.iter().enumerate() {
            if servers.is_empty() {
                return Err(file.invalid(
                    &format!("resolver.stub_zones[{index}].servers"),
                    "expected an address",
                ));
            }
            let servers = servers.iter().map(|server| server.0).collect();
            settings.stub_zones.push(StubZone { name: name.clone(), servers });
        }
        settings.insecure_zones = section.insecure_zones.clone();
        settings.qname_minimisation = section.qname_minimisation;
        settings.aggressive_nsec = section.aggressive_nsec;
        settings.validate_sha1 = section.validate_sha1;
        settings.addresses = AddressPolicy {
            ipv4: section.ipv4,
            ipv6: section.ipv6,
            loopback: section.query_loopback,
            private: section.query_private,
        };
        settings.ttl = self.cache.ttl_bounds(file)?;
        settings.ttl_jitter = true;
        settings.cache_bytes = self.cache.size.0 - self.answer_cache().size.0;
        warn_if_no_root_server_is_allowed(&settings);
        anchors::warn_if_unusable(&settings);
        Ok(settings)
    }
}

/// Says where recursion for `name` starts, to complete the sentence "It goes …".
pub(crate) fn describe_recursion<'a>(
    stub_zones: impl Iterator<Item = &'a Name>,
    name: &Name,
) -> String {
    match stub_zones.filter(|zone| name.is_within(zone)).max_by_key(|zone| zone.label_count()) {
        Some(zone) => format!("to the resolver, which starts at the stub zone {zone}")
            .trim_end_matches('.')
            .into(),
        None => "to the resolver, which starts at the root".into(),
    }
}

fn warn_if_no_root_server_is_allowed(settings: &Settings) {
    if !settings.root_hints.iter().any(|hint| settings.addresses.allows(*hint)) {
        tracing::warn!(
            "no root server may be asked: see query_loopback, query_private, ipv4 and ipv6"
        );
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_documented_defaults_are_the_real_ones() {
        odoh_testnet::assert_documented_defaults::<super::ResolverSection>("resolver");
        odoh_testnet::assert_documented_defaults::<super::KeysSection>("keys");
    }
}
