//! Checks the client's configuration, and starts its parts.

use std::sync::Arc;

use odoh_daemon::metrics::CallbackMetric;
use odoh_daemon::{ConfigError, ConfigFile, Dashboard, Error, Running};
use odoh_dns_service::{Egress, Service, Settings, anchors};

use crate::config::{Config, Overrides};
use crate::oblivious::machine::Condition;
use crate::oblivious::resolver::ObliviousResolver;
use crate::oblivious::upstream::ObliviousUpstream;
use crate::settings::{FixedInputs, FixedSettings, ReloadableSettings, service_settings};
use crate::stub::dashboard::ClientDashboard;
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
        let service = service_settings(file, &config, in_force.unwrap_or_else(|| fixed.inputs()))?;
        let dashboard = config.admin.load(file, "client")?;
        Ok(Self { fixed, reloadable: ReloadableSettings { web, service }, dashboard, overrides })
    }

    /// Binds the listeners and starts serving, whether or not there is a network yet.
    ///
    /// Call this within a tokio runtime. The client runs until the returned handle is dropped.
    pub fn start(self) -> Result<Running, Error> {
        let Self { fixed, reloadable, .. } = self;
        let in_force = fixed.inputs();
        let upstream_description = fixed.oblivious.upstream_description();
        if let Some(warning) = fixed.oblivious.unused_proxy_variable() {
            tracing::warn!("{warning}");
        }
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
        let panels = ClientDashboard::new(
            service.clone(),
            oblivious.clone(),
            state.clone(),
            upstream_description,
        )?;
        let serving = fixed.listeners.serve(reloadable.web, &service, state, &mut running)?;
        fixed.cache_file.start(&service, &running);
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
        running.on_reload(FixedSettings::KEYS, move |file| {
            let fresh =
                Self::load_over(file, self.overrides.clone(), Some(in_force.clone()))?.reloadable;
            warn_of_forwarding_rules(&fresh.service);
            service.reload(fresh.service);
            serving.reload(fresh.web);
            Ok(())
        });
        running.serve_dashboard(&fixed.admin, self.dashboard.with(Arc::new(panels)))?;
        tasks.spawn(oblivious.maintenance().clone().keep_lists_fresh());
        Ok(running)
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
