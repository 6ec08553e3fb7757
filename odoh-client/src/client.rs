//! Checks the client's configuration, and starts its parts.

use std::sync::Arc;

use odoh_daemon::metrics::CallbackMetric;
use odoh_daemon::web::Serving;
use odoh_daemon::{ConfigError, ConfigFile, Dashboard, Error, Running};
use odoh_dns_service::{Egress, Service, Settings, anchors};
use parking_lot::Mutex;

use crate::config::{Config, Overrides};
use crate::oblivious::machine::Condition;
use crate::oblivious::resolver::ObliviousResolver;
use crate::oblivious::upstream::ObliviousUpstream;
use crate::servers::directory::ServerSources;
use crate::settings::{
    FixedInputs, FixedSettings, PATH_RULE_KEYS, Provenance, ReloadableSettings, SERVER_KEYS,
    service_settings,
};
use crate::stub::dashboard::ClientDashboard;
use crate::stub::rule_book::RuleBook;
use crate::stub::{captive_portal, listeners};

/// A client whose configuration has been checked, and that is ready to [start](Self::start).
pub struct Client {
    pub(crate) fixed: FixedSettings,
    pub(crate) reloadable: ReloadableSettings,
    dashboard: Dashboard,
    /// The command line's overrides, which also apply to each reloaded file.
    overrides: Overrides,
}

impl Client {
    /// Checks a configuration, and reads the files that it names. Binds nothing and writes nothing.
    pub fn load(file: &ConfigFile) -> Result<Self, ConfigError> {
        Self::load_with(file, Overrides::default())
    }

    pub(crate) fn load_with(file: &ConfigFile, overrides: Overrides) -> Result<Self, ConfigError> {
        Self::load_over(file, overrides, None)
    }

    /// Checks the whole of `file`. If a client is running, its `in_force` values go into the
    /// reloadable settings in place of the file's.
    fn load_over(
        file: &ConfigFile,
        overrides: Overrides,
        in_force: Option<FixedInputs>,
    ) -> Result<Self, ConfigError> {
        let mut config: Config = file.parse()?;
        config.access = config.access.with_own_links();
        let web = listeners::load_web(file, &mut config)?;
        let fixed = FixedSettings::load(file, &mut config, &overrides, &web)?;
        let mut inputs = in_force.unwrap_or_else(|| fixed.inputs());
        if fixed.has_path_rules_of(&inputs) {
            inputs.special_use = fixed.oblivious.special_use();
        }
        let service = service_settings(file, &config, inputs)?;
        let dashboard = config.admin.load(file, "client")?;
        Ok(Self { fixed, reloadable: ReloadableSettings { web, service }, dashboard, overrides })
    }

    /// Binds the listeners and starts serving, whether or not there is a network yet.
    ///
    /// Call this within a tokio runtime. The client runs until the returned handle is dropped.
    pub fn start(self) -> Result<Running, Error> {
        let Self { fixed, reloadable, .. } = self;
        let inputs = fixed.inputs();
        let cache_file = fixed.cache_file();
        let upstream_description = fixed.oblivious.upstream_description();
        if let Some(warning) = fixed.oblivious.unused_proxy_variable() {
            tracing::warn!("{warning}");
        }
        let sources = fixed.oblivious.sources.clone();
        let oblivious = ObliviousResolver::start(fixed.oblivious)?;
        let checker = oblivious.validator().clone();
        let state = &fixed.state;
        let mut running = Running::default();
        let tasks = running.tasks().clone();
        oblivious.fail_with(&tasks);

        warn_of_forwarding_rules(&reloadable.service);
        let client = oblivious.driver().network.client.clone();
        // The oblivious resolver validates for itself, as only it can turn to another target.
        let egress = Egress { client, checker: checker.clone(), checks_upstream: false };
        let service =
            Service::with_egress(ObliviousUpstream(oblivious.clone()), reloadable.service, egress);
        service.start_list_downloads(state, &running);
        let rules = RuleBook::open(service.clone(), state.clone())?;
        let (serving, profile) =
            fixed.listeners.serve(reloadable.web, &service, state, &mut running)?;
        cache_file.start(&service, &running);
        service.register_metrics(running.metrics());
        report_paths(&oblivious, &mut running);

        let forwarder = service.forwarder();
        let anchor_state = state.clone();
        tasks.spawn(async move {
            checker
                .follow_anchors(&forwarder, |changed| anchors::save_state(&anchor_state, changed))
                .await;
        });
        tasks.spawn(oblivious.clone().watch_for_trouble());
        tasks.spawn(captive_portal::watch_for_requests(service.clone(), state.clone()));
        tasks.spawn(oblivious.maintenance().clone().keep_lists_fresh());
        let panels = ClientDashboard {
            service: service.clone(),
            oblivious: oblivious.clone(),
            rules,
            profile,
            upstream_description,
        };
        let reloader = Mutex::new(Reloader {
            overrides: self.overrides,
            inputs,
            provenance: fixed.provenance,
            servers_fingerprint: fixed.servers_fingerprint,
            sources,
            oblivious,
            service,
            serving,
        });
        running.on_reload(FixedSettings::KEYS, move |file| reloader.lock().apply(file));
        running.hold_back(SERVER_KEYS, PATH_RULE_KEYS);
        running.serve_dashboard(&fixed.admin, self.dashboard.with(Arc::new(panels)))?;
        Ok(running)
    }
}

/// The parts of a running client that a reload changes, and the settings that are in force in them.
struct Reloader {
    overrides: Overrides,
    inputs: FixedInputs,
    provenance: Provenance,
    servers_fingerprint: String,
    sources: Arc<ServerSources>,
    oblivious: ObliviousResolver,
    service: Arc<Service<ObliviousUpstream>>,
    serving: Serving,
}

impl Reloader {
    fn apply(&mut self, file: &ConfigFile) -> Result<(), ConfigError> {
        let Client { fixed, reloadable, .. } =
            Client::load_over(file, self.overrides.clone(), Some(self.inputs.clone()))?;
        warn_of_forwarding_rules(&reloadable.service);
        let takes_servers = fixed.has_path_rules_of(&self.inputs);
        if takes_servers {
            self.inputs.special_use = fixed.oblivious.special_use();
        }
        self.service.reload(reloadable.service);
        self.serving.reload(reloadable.web);
        // Servers that have not changed are left alone, so that their tokens stay in use.
        if takes_servers && fixed.servers_fingerprint != self.servers_fingerprint {
            self.oblivious.maintenance().set_configured(fixed.oblivious.sources.configured());
            self.servers_fingerprint = fixed.servers_fingerprint;
        }
        let changed = self.oblivious.set_insecure_zones(fixed.oblivious.dnssec.insecure_zones);
        let targets = self.sources.configured().targets;
        self.service
            .carry_cache_over(fixed.provenance.describe(&targets, &self.provenance), &changed);
        Ok(())
    }
}

/// Reports the number of working paths as a metric, and as the client's readiness.
fn report_paths(resolver: &ObliviousResolver, running: &mut Running) {
    let driver = resolver.driver().clone();
    let paths_up = move || {
        let (status, _) = driver.status();
        status.paths.iter().filter(|path| matches!(path.condition, Condition::Up(_))).count() as u64
    };
    let gauge = CallbackMetric::gauge(paths_up.clone());
    running.metrics().register("odoh_client_routes_up", "Paths whose last try worked", gauge);
    running.ready_when("no path is known to work", move || paths_up() > 0);
}

/// Logs each forwarding rule, because the names that it matches leave the machine unsealed.
fn warn_of_forwarding_rules(settings: &Settings) {
    settings.forwarding_rules().for_each(|rule| tracing::warn!("not oblivious: {rule}"));
}
