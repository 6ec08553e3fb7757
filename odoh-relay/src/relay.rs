//! Puts the relay together.

use std::num::NonZeroU32;
use std::sync::Arc;

use odoh_daemon::sections::Web;
use odoh_daemon::{ConfigError, ConfigFile, Error, Running};
use odoh_transport::client::{Client, Dialer, Lookup, PoolLimits};
use odoh_transport::server::{Handler, Limits};
use odoh_transport::tls::ClientTls;

use crate::config::Config;
use crate::forward::Forwarder;
use crate::key_copy::KeyCopies;
use crate::tunnel::Tunnels;

/// For each source: room for an office behind one address.
const REQUESTS_PER_SECOND: u32 = 500;

/// A relay whose configuration has been checked.
pub struct Relay {
    config: Config,
    web: Web,
    tls: ClientTls,
}

impl Relay {
    /// Reads the files that the configuration names. Binds nothing and writes nothing.
    pub fn load(file: &ConfigFile) -> Result<Self, ConfigError> {
        let config: Config = file.parse()?;
        let mut limits = Limits::default();
        limits.requests_per_second = NonZeroU32::new(REQUESTS_PER_SECOND);
        let (https, http) = (config.listen.https.clone(), config.listen.http.clone());
        let web = Web::new(file, https, http, config.tls.as_ref(), config.limits.over(limits))?;
        if !web.is_on() {
            return Err(file.invalid("listen", "expected an address under https or http"));
        }
        Ok(Self { tls: config.outbound.tls(file)?, config, web })
    }

    /// Starts serving, and finds targets' addresses through `lookup`. Needs a tokio runtime.
    pub fn start(self, lookup: Arc<dyn Lookup>) -> Result<Running, Error> {
        self.start_behind(lookup, |handler| handler)
    }

    /// Like [`start`](Self::start), with the caller's own handler around the relay's.
    pub fn start_behind(
        self,
        lookup: Arc<dyn Lookup>,
        wrap: impl FnOnce(Arc<dyn Handler>) -> Arc<dyn Handler>,
    ) -> Result<Running, Error> {
        let Config { outbound, targets: policy, key_copy: copy_settings, .. } = self.config;
        let guard = policy.clone();
        let dialer =
            Dialer::new(outbound.hosts, lookup).guarded(move |address| guard.may_reach(address));
        let client = Arc::new(Client::new(dialer, self.tls, PoolLimits::default()));
        let forwarder = Forwarder {
            policy,
            client,
            copy_settings,
            copies: KeyCopies::new(),
            tunnels: Tunnels::new(),
        };
        let mut running = Running::default();
        self.web.serve(wrap(Arc::new(forwarder)), &mut running)?;
        Ok(running)
    }
}
