//! Checks the settings for oblivious queries, and builds the resolver from them.

use std::net::SocketAddr;
use std::sync::Arc;

use odoh_daemon::{ConfigError, ConfigFile, Error, StateDir};
use odoh_dns_service::anchors;
use odoh_resolver::{StubValidator, SystemClock};
use odoh_transport::client::{Dialer, PoolLimits};
use odoh_transport::tls::ClientTls;
use odoh_wire::TtlBounds;

use crate::config::Overrides;
use crate::config::{Config, Privacy};
use crate::oblivious::ObliviousResolver;
use crate::oblivious::keys::KeyFetcher;
use crate::oblivious::maintenance::Maintenance;
use crate::oblivious::paths::{MAX_HOPS, explain_no_path};
use crate::servers::bootstrap::Bootstrap;
use crate::servers::directory::{self, ServerSources};
use crate::servers::signed_lists::{self, ServerList};

/// The checked settings that it takes to send an oblivious query, and to check its answer.
pub(crate) struct ObliviousSettings {
    pub(crate) state: StateDir,
    pub(crate) sources: ServerSources,
    pub(crate) bootstrap_resolvers: Option<Vec<SocketAddr>>,
    tls: ClientTls,
    privacy: Privacy,
    ttl: TtlBounds,
    pub(crate) dnssec: odoh_resolver::Settings,
    pub(crate) validates: bool,
}

impl ObliviousSettings {
    pub(crate) fn load(
        file: &ConfigFile,
        config: &mut Config,
        overrides: Overrides,
    ) -> Result<Self, ConfigError> {
        let privacy = config.privacy;
        if !(1..=MAX_HOPS).contains(&privacy.hops) {
            return Err(
                file.invalid("privacy.hops", format!("expected a number from 1 to {MAX_HOPS}"))
            );
        }
        let sources = directory::load(file, config, overrides)?;
        // A server list that has not been downloaded yet may still supply a path.
        if let Some(reason) = explain_no_path(&sources.directory(), privacy)
            && sources.lists.iter().all(ServerList::has_copy)
        {
            return Err(file.invalid("relays", format!("no path is allowed: {reason}")));
        }
        let bootstrap = config.outbound.bootstrap.as_ref();
        let ttl = config.cache.ttl_bounds(file)?;
        Ok(Self {
            state: StateDir::new(file, config.state_dir.as_deref(), "odoh-client"),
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

    pub(crate) fn checker(&self) -> Result<StubValidator, Error> {
        let mut settings = self.dnssec.clone();
        match anchors::load_state(&self.state) {
            Ok(state) => settings.anchor_state = state,
            Err(error @ odoh_daemon::StateError::TooNew { .. }) => return Err(error.into()),
            Err(error) => tracing::warn!("using the configured trust anchors alone: {error}"),
        }
        Ok(StubValidator::new(&settings, Arc::new(SystemClock)))
    }

    /// Builds the resolver and its maintenance. Nothing is sent yet.
    pub(crate) fn connect(self) -> Result<Arc<Maintenance>, Error> {
        let Self { state, sources, bootstrap_resolvers, tls, privacy, ttl, .. } = self;
        signed_lists::restore(&sources.lists, &state)?;
        let bootstrap = Bootstrap::new(bootstrap_resolvers, state.clone())?;
        let dialer = Dialer::new(sources.pinned.clone(), bootstrap.clone());
        let client =
            Arc::new(odoh_transport::client::Client::new(dialer, tls, PoolLimits::default()));
        let keys = Arc::new(KeyFetcher::new(privacy.key_fetch, client.clone(), state.clone())?);
        let oblivious =
            Arc::new(ObliviousResolver { paths: Default::default(), client, keys, privacy, ttl });
        let maintenance =
            Maintenance { oblivious, sources, bootstrap, state, paths_up: Default::default() };
        maintenance.rebuild_paths();
        Ok(Arc::new(maintenance))
    }
}
