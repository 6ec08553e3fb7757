//! Builds a target from its configuration, and starts it.

use std::net::SocketAddr;
use std::sync::Arc;

use odoh_daemon::metrics::CallbackMetric;
use odoh_daemon::web::{AcmeArgs, Sections, Web};
use odoh_daemon::{ConfigError, ConfigFile, Dashboard, Error, Running, StateDir};
use odoh_dns_service::{CacheFile, Doh, EncryptedListeners, serve_dns};
use odoh_formats::{Stamp, StampKind};
use odoh_resolver::{Clock, SystemClock, Transport};
use odoh_transport::server::{Handler, Limits};

use crate::access::ObliviousAccess;
use crate::config::Config;
use crate::handler::{QUERY_PATH, TargetHandler};
use crate::keys::{KeyManager, KeySettings, Keys};
use crate::service::ServiceBuilder;

/// The configuration keys that only a restart can apply.
const FIXED_KEYS: &[&str] = &[
    "state_dir",
    "listen",
    "acme",
    "outbound",
    "shared_cache",
    "resolver",
    "cache.size",
    "cache.persist",
    "cache.save_every",
    "cache.min_ttl",
    "cache.max_ttl",
    "cache.max_negative_ttl",
];

/// A target whose configuration has been checked.
pub struct Target {
    state: StateDir,
    dns: Vec<SocketAddr>,
    encrypted: EncryptedListeners,
    admin: Vec<SocketAddr>,
    dashboard: Dashboard,
    web: Web,
    acme: AcmeArgs,
    access: ObliviousAccess,
    keys: KeySettings,
    /// The properties that the `sdns://` stamps announce, as bit flags.
    stamp_properties: u64,
    service: ServiceBuilder,
    cache_file: CacheFile,
}

impl Target {
    /// Checks the configuration and reads the files that it names. Binds no socket and writes
    /// nothing.
    pub fn load(file: &ConfigFile) -> Result<Self, ConfigError> {
        Self::load_with(file, AcmeArgs::default())
    }

    /// Loads a target whose `[acme]` section may be overridden from the command line.
    pub(crate) fn load_with(file: &ConfigFile, acme: AcmeArgs) -> Result<Self, ConfigError> {
        let config: Config = file.parse()?;
        let state = config.state(file);
        let keys = config.keys.load(file)?;
        file.will_write_to(&state);
        let resolver = config.resolver_settings(file)?;
        let service = config.service_settings(file)?;
        let client = config.outbound.client(file)?;
        let (web_access, access) = config.access.split(file, &config.listen)?;

        let mut limits = Limits::default();
        // One source may need many connections: it can be a reverse proxy, or a relay that speaks
        // only HTTP/1.1.
        limits.connections_per_source = limits.connections / 2;
        let listen = config.listen;
        let sections = Sections {
            https: listen.https,
            http: listen.http,
            public_host: listen.public_host,
            tls: config.tls,
            acme: acme.apply_to(config.acme),
            limits: config.limits.apply_to(limits),
            proxy: config.proxy,
            access: web_access,
            outbound: &config.outbound,
        };
        let web = Web::new(file, sections)?;
        let encrypted = EncryptedListeners::new(file, listen.dot, listen.doq, &web)?;
        if !web.is_on() && !encrypted.is_on() && listen.dns.is_empty() {
            return Err(
                file.invalid("listen", "expected an address under https, http, dot, doq or dns")
            );
        }
        let validates = if resolver.trust_anchors.is_empty() { 0 } else { Stamp::DNSSEC };
        let unfiltered = if config.filter.blocks_nothing() { Stamp::NO_FILTER } else { 0 };
        // Saved and shared answers are reused only under the resolver settings that produced them.
        let provenance = file.summary(&["resolver"]) + &resolver.provenance();
        if config.shared_cache.is_some() && !config.keys.has_seed() {
            return Err(file.invalid(
                "shared_cache",
                "expected keys.seed_file too, as entries are sealed under it",
            ));
        }
        let shared =
            config.shared_cache.map(|section| section.load(file, &provenance)).transpose()?;
        Ok(Self {
            cache_file: CacheFile { state: state.clone(), on_by_default: true, provenance },
            state,
            dns: listen.dns,
            encrypted,
            admin: listen.admin,
            dashboard: config.admin.load(file, "target")?,
            web,
            acme,
            access,
            keys,
            stamp_properties: validates | unfiltered | Stamp::NO_LOGS,
            service: ServiceBuilder { resolver, dns: service, shared, client },
        })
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
        let mut running = Running::default();
        let needs_keys = self.web.is_on() || self.service.shared.is_some();
        let manager = needs_keys
            .then(|| start_key_manager(self.keys, &self.state, &mut running))
            .transpose()?;
        let keys = manager.as_ref().map(|manager| manager.keys.clone()).unwrap_or_default();
        let service = self.service.start(network, &keys, &self.state, &mut running)?;
        service
            .settings()
            .forwarding_rules()
            .for_each(|rule| tracing::info!("forwarding rule: {rule}"));
        self.cache_file.start(&service, &running);

        let serves_http = self.web.is_on();
        let doh = Doh(service.clone());
        let oblivious_only = self.access.oblivious_only;
        let handler =
            Arc::new(TargetHandler { keys: keys.clone(), doh, access: self.access.into() });
        let serving = self.web.serve(wrap(handler.clone(), keys), &self.state, &mut running)?;
        if serves_http {
            serving.announce(StampKind::Target, self.stamp_properties, QUERY_PATH);
        }
        if !oblivious_only {
            self.encrypted.serve(&service, (&serving, self.stamp_properties), &mut running)?;
        }
        serve_dns(&service, &self.dns, &mut running)?;

        // On these listeners the target sees the client's address together with the question.
        let has_direct_listeners =
            [&running.listeners.dns, &running.listeners.dot, &running.listeners.doq]
                .iter()
                .any(|addresses| !addresses.is_empty());
        running.on_reload(FIXED_KEYS, move |file| {
            let fresh = Self::load_with(file, self.acme.clone())?;
            if fresh.access.oblivious_only && has_direct_listeners {
                let problem = "it takes a restart to close the listeners that are not oblivious";
                return Err(file.invalid("access.oblivious_only", problem));
            }
            service.reload(fresh.service.dns);
            serving.reload(fresh.web);
            *handler.access.write() = fresh.access;
            if let Some(manager) = &manager {
                manager.reload(fresh.keys);
            }
            Ok(())
        });
        running.serve_dashboard(&self.admin, self.dashboard)?;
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
