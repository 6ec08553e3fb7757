//! The checked settings from which an oblivious resolver is started.

use std::sync::Arc;

use odoh_daemon::{ConfigError, ConfigFile, StateDir, StateError};
use odoh_dns_service::{Nat64, NetworkResolvers, Server, anchors};
use odoh_policy::SpecialUse;
use odoh_resolver::{StubValidator, SystemClock};
use odoh_wire::{Name, TtlBounds};

use super::paths::{MAX_HOPS, explain_no_path};
use crate::config::{Config, KeyFetch, Overrides, Privacy};
use crate::public_suffix;
use crate::servers::bootstrap::Reach;
use crate::servers::directory::{self, ServerSources};
use crate::servers::signed_lists::ServerList;
use crate::storage::Storage;

/// The environment variables from which other programs take their proxy for HTTPS.
const PROXY_VARIABLES: [&str; 4] = ["HTTPS_PROXY", "ALL_PROXY", "https_proxy", "all_proxy"];

/// The checked settings that it takes to send an oblivious query, and to check its answer.
#[derive(Clone)]
pub(crate) struct ObliviousSettings {
    pub(crate) storage: Storage,
    pub(crate) sources: Arc<ServerSources>,
    pub(crate) reach: Reach,
    /// The names that are resolved even while the clock is behind, with all below them.
    pub(super) time_servers: Vec<Name>,
    pub(crate) privacy: Privacy,
    pub(super) ttl: TtlBounds,
    pub(crate) dnssec: odoh_resolver::Settings,
    pub(crate) validates: bool,
}

impl ObliviousSettings {
    pub(crate) fn load(
        file: &ConfigFile,
        config: &mut Config,
        overrides: Overrides,
        state: StateDir,
        network: NetworkResolvers,
    ) -> Result<Self, ConfigError> {
        let privacy = config.privacy.clone();
        if !(1..=MAX_HOPS).contains(&privacy.hops) {
            return Err(
                file.invalid("privacy.hops", format!("expected a number from 1 to {MAX_HOPS}"))
            );
        }
        if privacy.key_proxy.is_some() && privacy.key_fetch == KeyFetch::Direct {
            let problem =
                "expected \"auto\" or \"relay\", as no fetch is direct when key_proxy is set";
            return Err(file.invalid("privacy.key_fetch", problem));
        }
        let sources = directory::load(file, config, overrides)?;
        // A server list that has not been downloaded yet may still supply a path.
        if let Some(reason) = explain_no_path(&sources.directory(), &privacy)
            && sources.lists.iter().all(ServerList::has_copy)
        {
            return Err(file.invalid("relays", format!("no path is allowed: {reason}")));
        }
        let ttl = config.cache.ttl_bounds(file)?;
        Ok(Self {
            storage: Storage::new(Some(state)),
            sources: sources.into(),
            reach: load_reach(file, config, network.into())?,
            time_servers: config.clock.time_servers.clone(),
            privacy,
            ttl,
            dnssec: config.dnssec.load(file, ttl)?,
            validates: config.dnssec.validate,
        })
    }

    /// Describes where a name goes if no rule matches it, for `explain`.
    pub(crate) fn upstream_description(&self) -> &'static str {
        match self.validates {
            true => "through a relay to a target, sealed, and its answer is validated here",
            false => "through a relay to a target, sealed",
        }
    }

    /// Returns a warning if the environment names a proxy and the configuration does not.
    ///
    /// Such a variable is not obeyed, as it would hand the choice of who sees this machine's
    /// address to whatever set it. Its value is left out, as it may hold a password.
    pub(crate) fn unused_proxy_variable(&self) -> Option<String> {
        let is_set = |name: &&str| std::env::var_os(name).is_some_and(|value| !value.is_empty());
        let name =
            PROXY_VARIABLES.into_iter().find(is_set).filter(|_| self.reach.proxy.is_none())?;
        Some(format!("{name} is set, but is not used. To go through a proxy, set outbound.proxy"))
    }

    /// Returns the names that are answered on this machine, and never sent to a target.
    pub(crate) fn special_use(&self) -> SpecialUse {
        let mut zones = SpecialUse::standard();
        // A single label such as `printer` is a local host name, unless it is a top-level domain.
        zones.answer_single_labels(public_suffix::is_suffix);
        // A user's own target may well know names under `lan`.
        if self.privacy.keep_undelegated_local.unwrap_or_else(|| self.sources.has_public_targets())
        {
            zones.deny_undelegated();
        }
        zones
    }

    pub(super) fn validator(&self) -> Result<StubValidator, StateError> {
        let mut settings = self.dnssec.clone();
        match self.storage.readable().map(anchors::load_state) {
            None => {}
            Some(Ok(state)) => settings.anchor_state = state,
            Some(Err(error @ StateError::TooNew { .. })) => return Err(error),
            Some(Err(error)) => tracing::warn!("using the configured trust anchors alone: {error}"),
        }
        Ok(StubValidator::new(&settings, Arc::new(SystemClock)))
    }
}

fn load_reach(
    file: &ConfigFile,
    config: &Config,
    network: Arc<NetworkResolvers>,
) -> Result<Reach, ConfigError> {
    let outbound = config.outbound.common();
    let reach = Reach {
        resolvers: config.outbound.bootstrap.clone(),
        nat64: Nat64::new(config.dns64.prefix, network.clone()),
        network,
        proxy: config.outbound.proxy.clone(),
        tls: outbound.tls(file)?,
        pinned: outbound.hosts,
    };
    let resolvers = reach.resolvers.as_deref().unwrap_or_default();
    // The client cannot answer until it has its relays' addresses, so it cannot look them up.
    if resolvers.iter().filter_map(Server::address).any(|address| reach.network.is_own(address)) {
        return Err(
            file.invalid("outbound.bootstrap", "expected another resolver than this client itself")
        );
    }
    let is_usable = |resolver: &Server| {
        let proxy_finds_it = matches!(resolver, Server::Https(_))
            && reach.proxy.as_ref().is_some_and(|proxy| !reach.needs_lookup(proxy.host()));
        reach.is_self_contained(resolver) || proxy_finds_it
    };
    if !resolvers.is_empty() && !resolvers.iter().any(is_usable) {
        let problem =
            "expected a resolver that is given by its address, or whose host is in outbound.hosts";
        return Err(file.invalid("outbound.bootstrap", problem));
    }
    Ok(reach)
}
