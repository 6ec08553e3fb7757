//! The client's checked settings, split into those that a reload applies and those that it cannot.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use odoh_daemon::web::Web;
use odoh_daemon::{ConfigError, ConfigFile, StateDir};
use odoh_dns_service::{CacheFile, Nat64, Sections, Settings};
use odoh_policy::SpecialUse;

use crate::config::{Config, Overrides};
use crate::oblivious::settings::ObliviousSettings;
use crate::servers::endpoint::Target;
use crate::stub::listeners::{self, Listeners};

/// The settings from which the client starts. Of these, a reload applies only the relays, the
/// targets and the zones that are not validated.
pub(crate) struct FixedSettings {
    pub(crate) state: StateDir,
    pub(crate) listeners: Listeners,
    pub(crate) admin: Vec<SocketAddr>,
    pub(crate) oblivious: ObliviousSettings,
    pub(crate) provenance: Provenance,
    /// Text that changes with [`SERVER_KEYS`].
    pub(crate) servers_fingerprint: String,
    path_rules_fingerprint: String,
}

/// The keys that name the relays and targets.
pub(crate) const SERVER_KEYS: &[&str] = &["relays", "targets"];
/// The fixed keys that say how relays and targets are reached and paired. New servers are not used
/// under old rules: they might be reached without the proxy that was added with them.
pub(crate) const PATH_RULE_KEYS: &[&str] = &["lists", "privacy", "outbound"];

/// What the answers in a saved cache depend on, apart from the targets.
#[derive(Clone)]
pub(crate) struct Provenance {
    whole: String,
    /// The part that only a restart can change.
    fixed: String,
}

impl Provenance {
    /// Describes a cache that `targets` have filled under the settings `in_force`, into which those
    /// of `self` have been reloaded.
    pub(crate) fn describe(&self, targets: &[Target], in_force: &Self) -> String {
        let urls: String =
            targets.iter().map(|target| target.party.location.url.to_string()).collect();
        // The restart that applies the other changes must not load the cache that is saved now.
        let pending = if self.fixed == in_force.fixed { "" } else { &in_force.fixed };
        urls + &self.whole + pending
    }
}

impl FixedSettings {
    /// The configuration keys that a reload reports as needing a restart.
    pub(crate) const KEYS: &[&str] = &[
        "state_dir",
        "listen",
        "acme",
        "profile",
        "lists",
        "privacy",
        "outbound",
        "dnssec.validate",
        "dnssec.trust_anchors",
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

        let anchors = oblivious.dnssec.provenance();
        let provenance = Provenance {
            whole: file.summary(&["lists", "dnssec"]) + &anchors,
            fixed: file.summary(&["lists", "dnssec.validate", "dnssec.trust_anchors"]) + &anchors,
        };
        Ok(Self {
            state,
            listeners,
            admin: listeners::resolve(file, "listen.admin", &config.listen.admin)?,
            oblivious,
            provenance,
            servers_fingerprint: file.summary(SERVER_KEYS),
            path_rules_fingerprint: file.summary(PATH_RULE_KEYS),
        })
    }

    /// Returns the saved cache. It is discarded if it came from other targets or validation settings.
    pub(crate) fn cache_file(&self) -> CacheFile {
        let targets = self.oblivious.sources.configured().targets;
        let provenance = self.provenance.describe(&targets, &self.provenance);
        CacheFile { state: self.state.clone(), on_by_default: false, provenance }
    }

    pub(crate) fn inputs(&self) -> FixedInputs {
        FixedInputs {
            dns_listeners: self.listeners.plain(),
            special_use: self.oblivious.special_use(),
            nat64: self.oblivious.reach.nat64.clone(),
            path_rules_fingerprint: self.path_rules_fingerprint.clone(),
        }
    }

    /// Returns whether these relays and targets may be used by a client with the values `in_force`.
    pub(crate) fn has_path_rules_of(&self, in_force: &FixedInputs) -> bool {
        self.path_rules_fingerprint == in_force.path_rules_fingerprint
    }
}

/// The values of fixed keys on which reloadable settings depend. A reload uses those from start-up,
/// so that no part of a change to a fixed key takes effect early.
#[derive(Clone)]
pub(crate) struct FixedInputs {
    dns_listeners: Vec<SocketAddr>,
    /// The names that stay on this machine, which depend on the targets.
    pub(crate) special_use: SpecialUse,
    nat64: Arc<Nat64>,
    path_rules_fingerprint: String,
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
    FixedInputs { dns_listeners, special_use, nat64, .. }: FixedInputs,
) -> Result<Settings, ConfigError> {
    let listeners = &dns_listeners;
    let Config { cache, filter, access, local, routes, network, .. } = config;
    let sections = Sections { cache: *cache, filter, access, local, routes, network, listeners };
    let mut settings = Settings::new(file, sections, special_use)?;
    settings.nat64 = Some(nat64);
    if let Some(per_second) = NonZeroU32::new(config.limits.requests_per_second) {
        settings.limit_each_device(per_second);
    }
    Ok(settings)
}
