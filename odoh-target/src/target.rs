//! Builds a target from its configuration, and starts it.

use std::sync::Arc;

use odoh_daemon::metrics::CallbackMetric;
use odoh_daemon::web::{AcmeArgs, Listing, Web};
use odoh_daemon::{ConfigError, ConfigFile, Dashboard, Error, Running, StateDir};
use odoh_dns_service::{Doh, EncryptedListeners, serve_dns};
use odoh_formats::{Stamp, StampKind};
use odoh_resolver::{Clock, SystemClock, Transport};
use odoh_transport::server::Handler;

use crate::config::Config;
use crate::dashboard::TargetDashboard;
use crate::handler::TargetHandler;
use crate::keys::{KeyManager, KeySettings, Keys};
use crate::negative_anchors::NegativeAnchors;
use crate::settings::{FixedInputs, FixedSettings, ReloadableSettings};

/// A target whose configuration has been checked.
pub struct Target {
    fixed: FixedSettings,
    reloadable: ReloadableSettings,
    encrypted: EncryptedListeners,
    dashboard: Dashboard,
    acme: AcmeArgs,
    /// The properties that the `sdns://` stamps announce, as bit flags.
    stamp_properties: u64,
}

impl Target {
    /// Checks the configuration and reads the files that it names. Binds no socket and writes
    /// nothing.
    pub fn load(file: &ConfigFile) -> Result<Self, ConfigError> {
        Self::load_with(file, AcmeArgs::default())
    }

    /// Loads a target whose `[acme]` section may be overridden from the command line.
    pub(crate) fn load_with(file: &ConfigFile, acme: AcmeArgs) -> Result<Self, ConfigError> {
        Self::load_over(file, acme, None)
    }

    /// Checks the whole of `file`. If a target is running, its `in_force` values go into the
    /// reloadable settings in place of the file's.
    fn load_over(
        file: &ConfigFile,
        acme: AcmeArgs,
        in_force: Option<&FixedInputs>,
    ) -> Result<Self, ConfigError> {
        let mut config: Config = file.parse()?;
        let fixed = FixedSettings::load(file, &mut config)?;
        let dashboard = config.admin.load(file, "target")?;
        let validates =
            if fixed.service.resolver.trust_anchors.is_empty() { 0 } else { Stamp::DNSSEC };
        let unfiltered = if config.filter.blocks_nothing() { Stamp::NO_FILTER } else { 0 };
        let dot = config.listen.dot.clone();
        let doq = config.listen.doq.clone();
        let operator = config.operator.clone();
        let inputs = in_force.unwrap_or(&fixed.inputs);
        let mut reloadable = ReloadableSettings::load(file, config, &acme, inputs)?;
        let encrypted = EncryptedListeners::new(file, dot, doq, &reloadable.web)?;
        if !reloadable.web.is_on() && !encrypted.is_on() && fixed.inputs.dns_listeners.is_empty() {
            return Err(
                file.invalid("listen", "expected an address under https, http, dot, doq or dns")
            );
        }
        let stamp_properties = validates | unfiltered | Stamp::NO_LOGS;
        reloadable.web.publish(Listing {
            kind: StampKind::Target,
            properties: stamp_properties,
            path: inputs.query_path.0.clone(),
            operator,
        });
        Ok(Self { fixed, reloadable, encrypted, dashboard, acme, stamp_properties })
    }

    /// Returns the settings of the HTTP listeners, for commands that start nothing.
    pub(crate) fn into_web(self) -> Web {
        self.reloadable.web
    }

    /// Starts the target, which reaches name servers through `network`. Needs a tokio runtime.
    pub fn start(self, network: Arc<dyn Transport>) -> Result<Running, Error> {
        self.start_behind(network, |handler, _| handler)
    }

    /// Starts the target as [`start`](Self::start) does, but serves the HTTP handler that `wrap`
    /// returns. `wrap` receives the target's own handler and its keys, so it can observe queries.
    pub fn start_behind(
        self,
        network: Arc<dyn Transport>,
        wrap: impl FnOnce(Arc<dyn Handler>, Arc<Keys>) -> Arc<dyn Handler>,
    ) -> Result<Running, Error> {
        let Self { fixed, reloadable, .. } = self;
        let mut running = Running::default();
        let needs_keys = reloadable.web.is_on() || fixed.service.shared.is_some();
        let manager = needs_keys
            .then(|| start_key_manager(reloadable.keys, &fixed.state, &mut running))
            .transpose()?;
        let keys = manager.as_ref().map(|manager| manager.keys.clone()).unwrap_or_default();
        let insecure_zones = fixed.service.resolver.insecure_zones.clone();
        let dns =
            fixed.service.start(reloadable.service, network, &keys, &fixed.state, &mut running)?;
        let service = dns.service.clone();
        service
            .settings()
            .forwarding_rules()
            .for_each(|rule| tracing::info!("forwarding rule: {rule}"));
        let anchors =
            NegativeAnchors::start(insecure_zones, fixed.cache_file, dns.clone(), &running)?;

        let serves_http = reloadable.web.is_on();
        let doh = Doh(service.clone());
        let oblivious_only = reloadable.access.oblivious_only;
        let query_path = fixed.inputs.query_path.clone();
        let handler = Arc::new(TargetHandler {
            keys: keys.clone(),
            doh,
            query_path,
            access: reloadable.access.into(),
            errors: dns.errors.clone(),
        });
        let serving =
            reloadable.web.serve(wrap(handler.clone(), keys), &fixed.state, &mut running)?;
        if serves_http {
            serving.announce(StampKind::Target, self.stamp_properties, &handler.query_path.0);
        }
        if !oblivious_only {
            self.encrypted.serve(&service, (&serving, self.stamp_properties), &mut running)?;
        }
        serve_dns(&service, &fixed.inputs.dns_listeners, &mut running)?;

        // On these listeners the target sees the client's address together with the question.
        let has_direct_listeners =
            [&running.listeners.dns, &running.listeners.dot, &running.listeners.doq]
                .iter()
                .any(|addresses| !addresses.is_empty());
        let panels = Arc::new(TargetDashboard { dns, anchors: anchors.clone() });
        running.on_reload(FixedSettings::KEYS, move |file| {
            let loaded = Self::load_over(file, self.acme.clone(), Some(&fixed.inputs))?;
            let fresh = loaded.reloadable;
            if fresh.access.oblivious_only && has_direct_listeners {
                let problem = "it takes a restart to close the listeners that are not oblivious";
                return Err(file.invalid("access.oblivious_only", problem));
            }
            service.reload(fresh.service);
            anchors.reconfigure(loaded.fixed.into_validation(&fixed.resolver_fingerprint));
            serving.reload(fresh.web);
            *handler.access.write() = fresh.access;
            if let Some(manager) = &manager {
                manager.reload(fresh.keys);
            }
            Ok(())
        });
        running.serve_dashboard(&fixed.admin, self.dashboard.with(panels))?;
        Ok(running)
    }
}

/// Starts the task that rotates the keys, and registers its metric.
fn start_key_manager(
    settings: KeySettings,
    state: &StateDir,
    running: &mut Running,
) -> Result<Arc<KeyManager>, Error> {
    let manager = Arc::new(KeyManager::start(settings, state.clone(), SystemClock.unix_time())?);
    let keys = manager.keys.clone();
    let age = CallbackMetric::gauge(move || keys.age(SystemClock.unix_time()));
    running.metrics().register("odoh_target_key_age_seconds", "Age of the current key", age);
    running.tasks().spawn(manager.clone().run());
    Ok(manager)
}
