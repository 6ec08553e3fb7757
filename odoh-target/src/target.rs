//! Puts the target together.

use std::net::SocketAddr;
use std::sync::Arc;

use odoh_daemon::sections::Web;
use odoh_daemon::{ConfigError, ConfigFile, Error, Running, StateDir};
use odoh_dns_service::{Service, serve_dns};
use odoh_resolver::{Resolver, SystemClock, Transport};
use odoh_transport::server::{Handler, Limits};

use crate::Keys;
use crate::config::Config;
use crate::oblivious::Oblivious;
use crate::recursion::{self, Recursion};

pub(crate) const PROGRAM: &str = "odoh-target";

/// A target whose configuration has been checked.
pub struct Target {
    state: StateDir,
    dns: Vec<SocketAddr>,
    web: Web,
    resolver: odoh_resolver::Settings,
    service: odoh_dns_service::Settings,
}

impl Target {
    /// Reads the files that the configuration names. Binds nothing and writes nothing.
    pub fn load(file: &ConfigFile) -> Result<Self, ConfigError> {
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
        limits.connections_per_source = limits.connections / 4;
        let (listen, limits) = (config.listen, config.limits.over(limits));
        let web = Web::new(file, listen.https, listen.http, config.tls.as_ref(), limits)?;
        if !web.is_on() && listen.dns.is_empty() {
            return Err(file.invalid("listen", "expected an address under https, http or dns"));
        }
        let state = StateDir::new(file, config.state_dir.as_deref(), PROGRAM);
        Ok(Self { state, dns: listen.dns, web, resolver, service })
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
        if self.web.is_on() {
            let keys = Arc::new(Keys::load_or_create(&self.state)?);
            let handler = Arc::new(Oblivious { keys: keys.clone(), service: service.clone() });
            self.web.serve(wrap(handler, keys), &mut running)?;
        }
        serve_dns(&service, &self.dns, &mut running)?;
        Ok(running)
    }
}
