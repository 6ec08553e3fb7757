//! The target's checked settings, split into those that a reload applies and those that it cannot.

use std::net::SocketAddr;

use odoh_daemon::sections::Outbound;
use odoh_daemon::web::{AcmeArgs, Sections, Web};
use odoh_daemon::{ConfigError, ConfigFile, StateDir};
use odoh_dns_service::CacheFile;
use odoh_policy::SpecialUse;
use odoh_transport::server::Limits;

use crate::access::ObliviousAccess;
use crate::config::Config;
use crate::keys::KeySettings;
use crate::listen::QueryPath;
use crate::negative_anchors::Configured;
use crate::service::ServiceBuilder;

/// The settings that only a restart can change.
pub(crate) struct FixedSettings {
    pub(crate) state: StateDir,
    pub(crate) admin: Vec<SocketAddr>,
    pub(crate) service: ServiceBuilder,
    pub(crate) cache_file: CacheFile,
    /// Text that changes with each of the resolver's settings that only a restart can apply.
    pub(crate) resolver_fingerprint: String,
    pub(crate) inputs: FixedInputs,
}

/// The values of fixed keys on which reloadable settings depend. A reload uses those from start-up,
/// so that no part of a change to a fixed key takes effect early.
#[derive(Clone)]
pub(crate) struct FixedInputs {
    pub(crate) dns_listeners: Vec<SocketAddr>,
    pub(crate) query_path: QueryPath,
    special_use: SpecialUse,
    outbound: Outbound,
}

impl FixedSettings {
    /// The configuration keys that a reload reports as needing a restart.
    pub(crate) const KEYS: &[&str] = &[
        "state_dir",
        "listen",
        "acme",
        "outbound",
        "shared_cache",
        "resolver.root_hints",
        "resolver.trust_anchors",
        "resolver.stub_zones",
        "resolver.qname_minimisation",
        "resolver.aggressive_nsec",
        "resolver.validate_sha1",
        "resolver.ipv4",
        "resolver.ipv6",
        "resolver.query_loopback",
        "resolver.query_private",
        "resolver.special_use_zones",
        "cache.size",
        "cache.persist",
        "cache.save_every",
        "cache.min_ttl",
        "cache.max_ttl",
        "cache.max_negative_ttl",
    ];

    pub(crate) fn load(file: &ConfigFile, config: &mut Config) -> Result<Self, ConfigError> {
        let state = config.state(file);
        file.will_write_to(&state);
        let resolver = config.resolver_settings(file)?;
        let client = config.outbound.client(file)?;
        // Saved and shared answers are reused only under the resolver settings that produced them.
        let provenance = file.summary(&["resolver"]) + &resolver.provenance();
        if config.shared_cache.is_some() && !config.keys.has_seed() {
            let problem = "expected keys.seed_file too, as the shared entries are encrypted with a key from that seed";
            return Err(file.invalid("shared_cache", problem));
        }
        let shared = config.shared_cache.take();
        let shared =
            shared.map(|section| section.load(file, &config.outbound, &provenance)).transpose()?;
        let resolver_keys = Self::KEYS.iter().filter(|key| key.starts_with("resolver."));
        let resolver_keys: Vec<_> = resolver_keys.copied().collect();
        Ok(Self {
            resolver_fingerprint: file.summary(&resolver_keys) + &resolver.provenance(),
            cache_file: CacheFile { state: state.clone(), on_by_default: true, provenance },
            state,
            admin: config.listen.admin.clone(),
            service: ServiceBuilder { resolver, shared, client },
            inputs: FixedInputs {
                dns_listeners: config.listen.dns.clone(),
                query_path: config.listen.query_path.clone(),
                special_use: config.special_use(),
                outbound: config.outbound.clone(),
            },
        })
    }

    /// Returns what a reload applies of `[resolver]`. `in_force` is the running resolver's
    /// fingerprint.
    pub(crate) fn into_validation(self, in_force: &str) -> Configured {
        let mut provenance = self.cache_file.provenance;
        // The restart that applies the other changes must not load the cache that is saved now.
        if self.resolver_fingerprint != in_force {
            provenance += in_force;
        }
        Configured { zones: self.service.resolver.insecure_zones, provenance }
    }
}

/// The settings that a reload replaces.
pub(crate) struct ReloadableSettings {
    pub(crate) web: Web,
    pub(crate) access: ObliviousAccess,
    pub(crate) keys: KeySettings,
    pub(crate) service: odoh_dns_service::Settings,
}

impl ReloadableSettings {
    pub(crate) fn load(
        file: &ConfigFile,
        config: Config,
        acme: &AcmeArgs,
        fixed: &FixedInputs,
    ) -> Result<Self, ConfigError> {
        let keys = config.keys.load(file)?;
        let service =
            config.service_settings(file, &fixed.dns_listeners, fixed.special_use.clone())?;
        let (web_access, access) = config.access.split(file, &config.listen)?;

        let mut limits = Limits::default();
        // One source may need many connections: it can be a reverse proxy, or a relay that speaks
        // only HTTP/1.1.
        limits.connections_per_source = limits.connections / 2;
        let sections = Sections {
            https: config.listen.https,
            http: config.listen.http,
            public_host: config.listen.public_host,
            tls: config.tls,
            acme: acme.apply_to(config.acme),
            limits: config.limits.apply_to(limits),
            proxy: config.proxy,
            access: web_access,
            outbound: &fixed.outbound,
        };
        let mut web = Web::new(file, sections)?;
        web.add_known_relays(config.limits.known_relays());
        web.add_known_relays(access.relays());
        Ok(Self { web, access, keys, service })
    }
}
