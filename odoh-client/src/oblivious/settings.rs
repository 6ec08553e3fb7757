//! The checked settings from which an oblivious resolver is started.

use std::net::SocketAddr;
use std::sync::Arc;

use odoh_daemon::{ConfigError, ConfigFile, StateDir, StateError};
use odoh_dns_service::anchors;
use odoh_policy::SpecialUse;
use odoh_resolver::{StubValidator, SystemClock};
use odoh_transport::tls::ClientTls;
use odoh_wire::TtlBounds;

use super::paths::{MAX_HOPS, explain_no_path};
use crate::config::{Config, KeyFetch, Overrides, Privacy};
use crate::public_suffix;
use crate::servers::directory::{self, ServerSources};
use crate::servers::signed_lists::ServerList;

/// The checked settings that it takes to send an oblivious query, and to check its answer.
pub(crate) struct ObliviousSettings {
    /// Where keys, addresses, server lists and trust anchors are saved, if anywhere.
    pub(crate) state: Option<StateDir>,
    pub(crate) sources: ServerSources,
    pub(crate) bootstrap_resolvers: Option<Vec<SocketAddr>>,
    pub(super) tls: ClientTls,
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
        let bootstrap = config.outbound.bootstrap.as_ref();
        let ttl = config.cache.ttl_bounds(file)?;
        Ok(Self {
            state: Some(state),
            sources,
            bootstrap_resolvers: bootstrap.map(|all| all.iter().map(|one| one.0).collect()),
            tls: config.outbound.common().tls(file)?,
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
        match self.state.as_ref().map(anchors::load_state) {
            None => {}
            Some(Ok(state)) => settings.anchor_state = state,
            Some(Err(error @ StateError::TooNew { .. })) => return Err(error),
            Some(Err(error)) => tracing::warn!("using the configured trust anchors alone: {error}"),
        }
        Ok(StubValidator::new(&settings, Arc::new(SystemClock)))
    }
}
