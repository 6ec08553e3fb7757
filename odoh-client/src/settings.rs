//! The client's checked settings, split into those that a reload applies and those that it cannot.

use std::net::SocketAddr;

use odoh_daemon::web::Web;
use odoh_daemon::{ConfigError, ConfigFile};
use odoh_dns_service::{CacheFile, Sections, Settings};
use odoh_policy::SpecialUse;

use crate::config::{Config, Overrides};
use crate::oblivious::settings::ObliviousSettings;
use crate::public_suffix;
use crate::stub::listeners::Listeners;

/// The settings that only a restart can change.
pub(crate) struct FixedSettings {
    pub(crate) listeners: Listeners,
    pub(crate) admin: Vec<SocketAddr>,
    pub(crate) oblivious: ObliviousSettings,
    pub(crate) cache_file: CacheFile,
}

impl FixedSettings {
    /// The configuration keys that a reload reports as needing a restart.
    pub(crate) const KEYS: &[&str] = &[
        "state_dir",
        "listen",
        "relays",
        "targets",
        "lists",
        "privacy",
        "outbound",
        "dnssec",
        "cache.size",
        "cache.persist",
        "cache.save_every",
        "cache.min_ttl",
        "cache.max_ttl",
        "cache.max_negative_ttl",
    ];

    pub(crate) fn load(
        file: &ConfigFile,
        config: &mut Config,
        overrides: &Overrides,
        web: &Web,
    ) -> Result<Self, ConfigError> {
        let listeners = Listeners::load(file, config, &overrides.listen, web)?;
        let oblivious = ObliviousSettings::load(file, config, overrides.clone())?;
        file.will_write_to(&oblivious.state);

        // A saved cache is discarded if it came from other targets or other validation settings.
        let targets = oblivious.sources.configured.targets.iter();
        let targets: String = targets.map(|target| target.party.location.url.to_string()).collect();
        let provenance =
            targets + &file.summary(&["lists", "dnssec"]) + &oblivious.dnssec.provenance();
        let state = oblivious.state.clone();
        Ok(Self {
            listeners,
            admin: config.listen.admin.clone(),
            oblivious,
            cache_file: CacheFile { state, on_by_default: false, provenance },
        })
    }
}

/// The settings that a reload replaces.
pub(crate) struct ReloadableSettings {
    /// The certificate and the access rules of the encrypted listeners.
    pub(crate) web: Web,
    pub(crate) service: Settings,
}

/// Builds the settings of the DNS service, which serves plain DNS on `listeners`.
pub(crate) fn service_settings(
    file: &ConfigFile,
    config: &Config,
    listeners: &[SocketAddr],
) -> Result<Settings, ConfigError> {
    // A single label such as `printer` is a local host name, unless it is a top-level domain.
    let mut special_use = SpecialUse::standard();
    special_use.answer_single_labels(public_suffix::is_suffix);
    let Config { cache, filter, access, local, routes, network, .. } = config;
    let sections = Sections { cache: *cache, filter, access, local, routes, network, listeners };
    Settings::new(file, sections, special_use)
}
