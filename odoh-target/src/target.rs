//! Puts the target together.

use std::net::SocketAddr;
use std::sync::Arc;

use odoh_daemon::web::{AcmeArgs, Sections, Web};
use odoh_daemon::{ConfigError, ConfigFile, Error, Running, StateDir};
use odoh_dns_service::{Service, serve_dns};
use odoh_formats::{Stamp, StampKind};
use odoh_resolver::{Resolver, SystemClock, Transport};
use odoh_transport::server::{Handler, Limits};

use crate::Keys;
use crate::config::Config;
use crate::oblivious::{Oblivious, QUERY_PATH};
use crate::recursion::{self, Recursion};

pub(crate) const PROGRAM: &str = "odoh-target";

/// What SIGHUP cannot change.
const FIXED_KEYS: &[&str] = &[
    "state_dir",
    "listen",
    "acme",
    "resolver",
    "cache.size",
    "cache.min_ttl",
    "cache.max_ttl",
    "cache.max_negative_ttl",
];

/// A target whose configuration has been checked.
pub struct Target {
    state: StateDir,
    dns: Vec<SocketAddr>,
    admin: Vec<SocketAddr>,
    web: Web,
    acme: AcmeArgs,
    /// What the stamp promises.
    properties: u64,
    resolver: odoh_resolver::Settings,
    service: odoh_dns_service::Settings,
}

impl Target {
    /// Reads the files that the configuration names. Binds nothing and writes nothing.
    pub fn load(file: &ConfigFile) -> Result<Self, ConfigError> {
        Self::load_with(file, AcmeArgs::default())
    }

    pub(crate) fn load_with(file: &ConfigFile, acme: AcmeArgs) -> Result<Self, ConfigError> {
        let config: Config = file.parse()?;
        let resolver = config.resolver_settings(file)?;
        config.outbound.roots(file)?;
        let (cache, special_use) = (config.answer_cache(), config.special_use());
        let service = odoh_dns_service::Settings::load(
            file,
            cache,
            &config.filter,
            config.access,
            special_use,
        )?;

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
            access: Default::default(),
            outbound: &config.outbound,
        };
        let web = Web::new(file, sections)?;
        if !web.is_on() && listen.dns.is_empty() {
            return Err(file.invalid("listen", "expected an address under https, http or dns"));
        }
        let state = StateDir::new(file, config.state_dir.as_deref(), PROGRAM);
        let validates = if resolver.trust_anchors.is_empty() { 0 } else { Stamp::DNSSEC };
        let unfiltered = if config.filter.blocks_nothing() { Stamp::NO_FILTER } else { 0 };
        let properties = validates | unfiltered | Stamp::NO_LOGS;
        Ok(Self {
            state,
            dns: listen.dns,
            admin: listen.admin,
            web,
            acme,
            properties,
            resolver,
            service,
        })
    }

    /// Starts serving, and reaches name servers through `network`. Needs a tokio runtime.
    pub fn start(self, network: Arc<dyn Transport>) -> Result<Running, Error> {
        self.start_behind(network, |handler, _| handler)
    }

    /// Like [`start`](Self::start), with the caller's own handler around the target's.
    pub fn start_behind(
        mut self,
        network: Arc<dyn Transport>,
        wrap: impl FnOnce(Arc<dyn Handler>, Arc<Keys>) -> Arc<dyn Handler>,
    ) -> Result<Running, Error> {
        let mut running = Running::default();
        self.resolver.anchor_state = recursion::load_anchor_state(&self.state)?;
        let resolver = Arc::new(Resolver::new(&self.resolver, network, Arc::new(SystemClock)));
        running.tasks().spawn(recursion::follow_anchors(resolver.clone(), self.state.clone()));
        let service = Service::new(Recursion(resolver), self.service);
        service.register_metrics(running.metrics());
        let mut serving = None;
        if self.web.is_on() {
            let keys = Arc::new(Keys::load_or_create(&self.state)?);
            let handler = Arc::new(Oblivious { keys: keys.clone(), service: service.clone() });
            let web =
                serving.insert(self.web.serve(wrap(handler, keys), &self.state, &mut running)?);
            web.announce(StampKind::Target, self.properties, QUERY_PATH);
        }
        serve_dns(&service, &self.dns, &mut running)?;
        running.on_reload(FIXED_KEYS, move |file| {
            let fresh = Self::load_with(file, self.acme.clone())?;
            service.reload(fresh.service);
            if let Some(serving) = &serving {
                serving.reload(fresh.web);
            }
            Ok(())
        });
        running.serve_admin(&self.admin)?;
        Ok(running)
    }
}
