//! Checks the client's configuration, and starts its parts.

use std::net::SocketAddr;
use std::sync::Arc;

use odoh_daemon::{ConfigError, ConfigFile, Dashboard, Error, Running};
use odoh_dns_service::{CacheFile, Egress, Sections, Service, Settings, anchors};
use odoh_policy::SpecialUse;

use crate::config::Config;
use crate::config::Overrides;
use crate::oblivious::ObliviousUpstream;
use crate::oblivious::settings::ObliviousSettings;
use crate::stub::captive_portal;
use crate::stub::dashboard::ClientDashboard;
use crate::stub::listeners::Listeners;

/// The configuration keys that a reload cannot apply. Changing one takes a restart.
const FIXED_KEYS: &[&str] = &[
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

/// A client whose configuration has been checked, and that is ready to [start](Self::start).
pub struct Client {
    pub(crate) listeners: Listeners,
    cache_file: CacheFile,
    admin: Vec<SocketAddr>,
    dashboard: Dashboard,
    /// The command line's overrides, which also apply to each reloaded file.
    overrides: Overrides,
    pub(crate) service: Settings,
    pub(crate) oblivious: ObliviousSettings,
}

impl Client {
    /// Checks a configuration, and reads the files that it names. Binds nothing and writes nothing.
    pub fn load(file: &ConfigFile) -> Result<Self, ConfigError> {
        Self::load_with(file, Overrides::default())
    }

    pub(crate) fn load_with(file: &ConfigFile, overrides: Overrides) -> Result<Self, ConfigError> {
        let mut config: Config = file.parse()?;
        let listeners = Listeners::load(file, &mut config, &overrides.listen)?;
        let oblivious = ObliviousSettings::load(file, &mut config, overrides.clone())?;

        file.will_write_to(&oblivious.state);

        // A single label such as `printer` is a local host name, unless it is a top-level domain.
        let mut special_use = SpecialUse::standard();
        special_use.answer_single_labels(|label| {
            psl::suffix(label).is_some_and(|suffix| suffix.is_known())
        });
        let Config { cache, ref filter, ref access, ref local, ref routes, ref network, .. } =
            config;
        let sections = Sections {
            cache,
            filter,
            access,
            local,
            routes,
            network,
            listeners: &listeners.plain(),
        };
        let service = Settings::new(file, sections, special_use)?;
        // The client cannot answer until it has its relays' addresses, so it cannot look them up.
        if oblivious.bootstrap_resolvers.iter().flatten().any(|resolver| service.is_own(*resolver))
        {
            return Err(file.invalid(
                "outbound.bootstrap",
                "expected another resolver than this client itself",
            ));
        }

        // A saved cache is discarded if it came from other targets or other validation settings.
        let targets = oblivious.sources.configured.targets.iter();
        let targets: String = targets.map(|target| target.party.location.url.to_string()).collect();
        let provenance =
            targets + &file.summary(&["lists", "dnssec"]) + &oblivious.dnssec.provenance();
        Ok(Self {
            listeners,
            cache_file: CacheFile {
                state: oblivious.state.clone(),
                on_by_default: false,
                provenance,
            },
            admin: config.listen.admin,
            dashboard: config.admin.load(file, "client")?,
            overrides,
            service,
            oblivious,
        })
    }

    /// Binds the listeners and starts serving, whether or not there is a network yet.
    ///
    /// Call this within a tokio runtime. The client runs until the returned handle is dropped.
    pub fn start(self) -> Result<Running, Error> {
        let checker = self.oblivious.checker()?;
        let checks_upstream = self.oblivious.validates;
        let upstream_description = self.oblivious.upstream_description();
        let maintenance = self.oblivious.connect()?;
        let oblivious = &maintenance.oblivious;
        let state = &maintenance.state;
        let mut running = Running::default();
        let tasks = running.tasks().clone();

        warn_of_forwarding_rules(&self.service);
        let outreach =
            Egress { client: oblivious.client.clone(), checker: checker.clone(), checks_upstream };
        let service =
            Service::with_egress(ObliviousUpstream(oblivious.clone()), self.service, outreach);
        service.start_list_downloads(state, &running);
        let panels = ClientDashboard::new(
            service.clone(),
            oblivious.clone(),
            state.clone(),
            upstream_description,
        )?;
        let serving = self.listeners.serve(&service, state, &mut running)?;
        self.cache_file.start(&service, &running);
        service.register_metrics(running.metrics());
        maintenance.report_to(&mut running);

        let forwarder = service.forwarder();
        let anchor_state = state.clone();
        tasks.spawn(async move {
            checker
                .follow_anchors(&forwarder, |changed| anchors::save_state(&anchor_state, changed))
                .await;
        });
        tasks.spawn(captive_portal::watch_for_requests(service.clone(), state.clone()));
        running.on_reload(FIXED_KEYS, move |file| {
            let fresh = Self::load_with(file, self.overrides.clone())?;
            warn_of_forwarding_rules(&fresh.service);
            service.reload(fresh.service);
            serving.reload(fresh.listeners.web);
            Ok(())
        });
        running.serve_dashboard(&self.admin, self.dashboard.with(Arc::new(panels)))?;
        tasks.spawn(maintenance.clone().keep_lists_fresh());
        tasks.spawn(maintenance.keep_paths_ready(tasks.clone()));
        Ok(running)
    }
}

/// Logs each forwarding rule, because the names that it matches leave the machine unsealed.
fn warn_of_forwarding_rules(settings: &Settings) {
    settings.forwarding_rules().for_each(|rule| tracing::warn!("not oblivious: {rule}"));
}
