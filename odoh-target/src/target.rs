//! Puts the target together.

use std::net::SocketAddr;
use std::sync::Arc;

use odoh_daemon::metrics::Reading;
use odoh_daemon::web::{AcmeArgs, Sections, Web};
use odoh_daemon::{ConfigError, ConfigFile, Dashboard, Error, Running, StateDir};
use odoh_dns_service::{CacheFile, Doh, Encrypted, serve_dns};
use odoh_formats::{Stamp, StampKind};
use odoh_resolver::{Clock, SystemClock, Transport};
use odoh_transport::server::{Handler, Limits};

use crate::access::ObliviousAccess;
use crate::config::Config;
use crate::handler::{Oblivious, QUERY_PATH};
use crate::keys::Keys;
use crate::keys::{Keeper, KeySettings};
use crate::service::Answering;

/// What SIGHUP cannot change.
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
    encrypted: Encrypted,
    admin: Vec<SocketAddr>,
    dashboard: Dashboard,
    web: Web,
    acme: AcmeArgs,
    access: ObliviousAccess,
    keys: KeySettings,
    /// What the stamp promises.
    properties: u64,
    answering: Answering,
    cache_file: CacheFile,
}

impl Target {
    /// Reads the files that the configuration names. Binds nothing and writes nothing.
    pub fn load(file: &ConfigFile) -> Result<Self, ConfigError> {
        Self::load_with(file, AcmeArgs::default())
    }

    pub(crate) fn load_with(file: &ConfigFile, acme: AcmeArgs) -> Result<Self, ConfigError> {
        let config: Config = file.parse()?;
        let (state, keys) = (config.state(file), config.keys.load(file)?);
        file.will_write_to(&state);
        let resolver = config.resolver_settings(file)?;
        let (service, client) = (config.service_settings(file)?, config.outbound.client(file)?);
        let (web_access, access) = config.access.split(file, &config.listen)?;

        let mut limits = Limits::default();
        // One source may be the proxy in front, or a relay that speaks only HTTP/1.1.
        limits.connections_per_source = limits.connections / 2;
        let listen = config.listen;
        let sections = Sections {
            https: listen.https,
            http: listen.http,
            public_host: listen.public_host,
            tls: config.tls,
            acme: acme.over(config.acme),
            limits: config.limits.over(limits),
            proxy: config.proxy,
            access: web_access,
            outbound: &config.outbound,
        };
        let web = Web::new(file, sections)?;
        let encrypted = Encrypted::new(file, listen.dot, listen.doq, &web)?;
        if !web.is_on() && !encrypted.is_on() && listen.dns.is_empty() {
            return Err(
                file.invalid("listen", "expected an address under https, http, dot, doq or dns")
            );
        }
        let validates = if resolver.trust_anchors.is_empty() { 0 } else { Stamp::DNSSEC };
        let unfiltered = if config.filter.blocks_nothing() { Stamp::NO_FILTER } else { 0 };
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
            properties: validates | unfiltered | Stamp::NO_LOGS,
            answering: Answering { resolver, service, shared, client },
        })
    }

    /// Starts serving, and reaches name servers through `network`. Needs a tokio runtime.
    pub fn start(self, network: Arc<dyn Transport>) -> Result<Running, Error> {
        self.start_behind(network, |handler, _| handler)
    }

    /// Like [`start`](Self::start), with the caller's own handler around the target's.
    pub fn start_behind(
        self,
        network: Arc<dyn Transport>,
        wrap: impl FnOnce(Arc<dyn Handler>, Arc<Keys>) -> Arc<dyn Handler>,
    ) -> Result<Running, Error> {
        let mut running = Running::default();
        let needs_keys = self.web.is_on() || self.answering.shared.is_some();
        let keeper =
            needs_keys.then(|| keep_keys(self.keys, &self.state, &mut running)).transpose()?;
        let keys = keeper.as_ref().map(|keeper| keeper.keys.clone()).unwrap_or_default();
        let service = self.answering.start(network, &keys, &self.state, &mut running)?;
        service.settings().routes().for_each(|route| tracing::info!("route: {route}"));
        self.cache_file.keep(&service, &running);

        let serves_http = self.web.is_on();
        let (doh, oblivious_only) = (Doh(service.clone()), self.access.oblivious_only);
        let handler = Arc::new(Oblivious { keys: keys.clone(), doh, access: self.access.into() });
        let serving = self.web.serve(wrap(handler.clone(), keys), &self.state, &mut running)?;
        if serves_http {
            serving.announce(StampKind::Target, self.properties, QUERY_PATH);
        }
        if !oblivious_only {
            self.encrypted.serve(&service, (&serving, self.properties), &mut running)?;
        }
        serve_dns(&service, &self.dns, &mut running)?;

        let has_open_listeners =
            [&running.listeners.dns, &running.listeners.dot, &running.listeners.doq]
                .iter()
                .any(|addresses| !addresses.is_empty());
        running.on_reload(FIXED_KEYS, move |file| {
            let fresh = Self::load_with(file, self.acme.clone())?;
            if fresh.access.oblivious_only && has_open_listeners {
                let problem = "it takes a restart to close the listeners that are not oblivious";
                return Err(file.invalid("access.oblivious_only", problem));
            }
            service.reload(fresh.answering.service);
            serving.reload(fresh.web);
            *handler.access.write() = fresh.access;
            if let Some(keeper) = &keeper {
                keeper.reload(fresh.keys);
            }
            Ok(())
        });
        running.serve_dashboard(&self.admin, self.dashboard)?;
        Ok(running)
    }
}

fn keep_keys(
    settings: KeySettings,
    state: &StateDir,
    running: &mut Running,
) -> Result<Arc<Keeper>, Error> {
    let keeper = Arc::new(Keeper::start(settings, state.clone(), SystemClock.unix_time())?);
    let keys = keeper.keys.clone();
    let age = Reading::gauge(move || keys.age(SystemClock.unix_time()));
    running.metrics().register("odoh_target_key_age_seconds", "Age of the current key", age);
    running.tasks().spawn(keeper.clone().run());
    Ok(keeper)
}
