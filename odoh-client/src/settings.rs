//! The client's checked settings, split into those that a reload applies and those that it cannot.

use std::net::SocketAddr;
use std::sync::Arc;

use odoh_daemon::web::Web;
use odoh_daemon::{ConfigError, ConfigFile, StateDir};
use odoh_dns_service::{CacheFile, Nat64, Sections, Settings};
use odoh_policy::SpecialUse;

use crate::config::{Config, Overrides};
use crate::oblivious::settings::ObliviousSettings;
use crate::stub::listeners::{self, Listeners};

/// The settings that only a restart can change.
pub(crate) struct FixedSettings {
    pub(crate) state: StateDir,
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
        "dns64",
        "clock",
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
        let state = StateDir::new(file, config.state_dir.as_deref(), "odoh-client");
        file.will_write_to(&state);
        let network = config.network.load(file, listeners.plain());
        let oblivious =
            ObliviousSettings::load(file, config, overrides.clone(), state.clone(), network)?;

        // A saved cache is discarded if it came from other targets or other validation settings.
        let targets = oblivious.sources.configured.targets.iter();
        let targets: String = targets.map(|target| target.party.location.url.to_string()).collect();
        let provenance =
            targets + &file.summary(&["lists", "dnssec"]) + &oblivious.dnssec.provenance();
        Ok(Self {
            state: state.clone(),
            listeners,
            admin: listeners::resolve(file, "listen.admin", &config.listen.admin)?,
            oblivious,
            cache_file: CacheFile { state, on_by_default: false, provenance },
        })
    }

    pub(crate) fn inputs(&self) -> FixedInputs {
        FixedInputs {
            dns_listeners: self.listeners.plain(),
            special_use: self.oblivious.special_use(),
            nat64: self.oblivious.reach.nat64.clone(),
        }
    }
}

/// The values of fixed keys on which reloadable settings depend. A reload uses those from start-up,
/// so that no part of a change to a fixed key takes effect early.
#[derive(Clone)]
pub(crate) struct FixedInputs {
    dns_listeners: Vec<SocketAddr>,
    special_use: SpecialUse,
    nat64: Arc<Nat64>,
}

/// The settings that a reload replaces.
pub(crate) struct ReloadableSettings {
    /// The certificate and the access rules of the encrypted listeners.
    pub(crate) web: Web,
    pub(crate) service: Settings,
}

/// Builds the settings of the DNS service.
pub(crate) fn service_settings(
    file: &ConfigFile,
    config: &Config,
    FixedInputs { dns_listeners, special_use, nat64 }: FixedInputs,
) -> Result<Settings, ConfigError> {
    let listeners = &dns_listeners;
    let Config { cache, filter, access, local, routes, network, .. } = config;
    let sections = Sections { cache: *cache, filter, access, local, routes, network, listeners };
    let mut settings = Settings::new(file, sections, special_use)?;
    settings.nat64 = Some(nat64);
    Ok(settings)
}
