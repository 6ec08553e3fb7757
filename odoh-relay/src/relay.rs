//! Puts the relay together.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use http::HeaderValue;
use odoh_daemon::sections::Outbound;
use odoh_daemon::web::{AcmeArgs, Sections, Web};
use odoh_daemon::{ConfigError, ConfigFile, Dashboard, Error, Running, StateDir};
use odoh_formats::{Host, Stamp, StampKind};
use odoh_transport::client::{Client, Dialer, Lookup};
use odoh_transport::server::{Handler, Limits};
use odoh_transport::tls::ClientTls;

use crate::config::Config;
use crate::handler::{Forwarder, Onward, PATHS};
use crate::key_copy::CopySettings;
use crate::policy::Policy;

/// For each source: room for an office behind one address.
const REQUESTS_PER_SECOND: u32 = 500;

/// What SIGHUP cannot change.
const FIXED_KEYS: &[&str] = &["state_dir", "listen", "acme"];

/// A relay whose configuration has been checked.
pub struct Relay {
    state: StateDir,
    admin: Vec<SocketAddr>,
    dashboard: Dashboard,
    web: Web,
    acme: AcmeArgs,
    onward: OnwardSettings,
}

struct OnwardSettings {
    policy: Policy,
    credentials: HashMap<Host, HeaderValue>,
    copy_settings: CopySettings,
    outbound: Outbound,
    tls: ClientTls,
}

impl OnwardSettings {
    /// With a pool of its own, so that no connection outlasts the guard that let it through.
    fn connect(self, lookup: Arc<dyn Lookup>) -> Onward {
        let Self { policy, credentials, copy_settings, outbound, tls } = self;
        let guard = policy.clone();
        let dialer =
            Dialer::new(outbound.hosts, lookup).guarded(move |address| guard.may_reach(address));
        Onward {
            client: Arc::new(Client::new(dialer, tls, policy.pool_limits())),
            policy,
            credentials,
            copy_settings,
        }
    }
}

impl Relay {
    /// Reads the files that the configuration names. Binds nothing and writes nothing.
    pub fn load(file: &ConfigFile) -> Result<Self, ConfigError> {
        Self::load_with(file, AcmeArgs::default())
    }

    pub(crate) fn load_with(file: &ConfigFile, acme: AcmeArgs) -> Result<Self, ConfigError> {
        let config: Config = file.parse()?;
        let mut limits = Limits::default();
        limits.requests_per_second = NonZeroU32::new(REQUESTS_PER_SECOND);
        let (listen, outbound) = (config.listen, config.outbound);
        let sections = Sections {
            https: listen.https,
            http: listen.http,
            public_host: listen.public_host,
            tls: config.tls,
            acme: acme.over(config.acme),
            limits: config.limits.over(limits),
            proxy: config.proxy,
            access: config.access,
            outbound: &outbound,
        };
        let state = StateDir::new(file, config.state_dir.as_deref(), "odoh-relay");
        // It keeps nothing else.
        if sections.acme.is_some() {
            file.will_write_to(&state);
        }
        let web = Web::new(file, sections)?;
        if !web.is_on() {
            return Err(file.invalid("listen", "expected an address under https or http"));
        }
        let onward = OnwardSettings {
            credentials: config.targets.credentials(file)?,
            policy: config.targets,
            copy_settings: config.key_copy,
            tls: outbound.tls(file)?,
            outbound,
        };
        let dashboard = config.admin.load(file, "relay")?;
        Ok(Self { state, admin: listen.admin, dashboard, web, acme, onward })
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
        let mut running = Running::default();
        let forwarder =
            Arc::new(Forwarder::new(self.onward.connect(lookup.clone()), running.metrics()));
        let serving = self.web.serve(wrap(forwarder.clone()), &self.state, &mut running)?;
        serving.announce(
            StampKind::Relay,
            Stamp::DNSSEC | Stamp::NO_LOGS | Stamp::NO_FILTER,
            PATHS[0],
        );
        running.on_reload(FIXED_KEYS, move |file| {
            let fresh = Self::load_with(file, self.acme.clone())?;
            forwarder.reload(fresh.onward.connect(lookup.clone()));
            serving.reload(fresh.web);
            Ok(())
        });
        running.serve_dashboard(&self.admin, self.dashboard)?;
        Ok(running)
    }
}
