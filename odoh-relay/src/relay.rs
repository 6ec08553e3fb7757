//! Builds a relay from its configuration, and starts it.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;

use odoh_daemon::web::{AcmeArgs, Listing, Sections, Web};
use odoh_daemon::{ConfigError, ConfigFile, Dashboard, Error, Running, StateDir};
use odoh_formats::{Stamp, StampKind};
use odoh_transport::client::Lookup;
use odoh_transport::server::{Handler, Limits};

use crate::config::Config;
use crate::handler::{ADVERTISED_URL_PATH, RelayHandler};
use crate::settings::LoadedSettings;

/// The default rate limit for each source. It has room for an office behind one address.
const REQUESTS_PER_SECOND: u32 = 500;

/// The properties that a relay's stamp announces. It changes no answer, so all three hold.
const STAMP_PROPERTIES: u64 = Stamp::DNSSEC | Stamp::NO_LOGS | Stamp::NO_FILTER;

/// The configuration keys that only a restart can apply.
const FIXED_KEYS: &[&str] = &["state_dir", "listen", "acme"];

/// A relay whose configuration has been checked.
pub struct Relay {
    state: StateDir,
    admin: Vec<SocketAddr>,
    dashboard: Dashboard,
    pub(crate) web: Web,
    acme: AcmeArgs,
    settings: LoadedSettings,
}

impl Relay {
    /// Checks the configuration and reads the files that it names. Binds nothing and writes nothing.
    pub fn load(file: &ConfigFile) -> Result<Self, ConfigError> {
        Self::load_with(file, AcmeArgs::default())
    }

    /// Loads the configuration, with the command line's ACME options taking precedence.
    pub(crate) fn load_with(file: &ConfigFile, acme: AcmeArgs) -> Result<Self, ConfigError> {
        let config: Config = file.parse()?;
        let mut limits = Limits::default();
        limits.requests_per_second = NonZeroU32::new(REQUESTS_PER_SECOND);
        let listen = config.listen;
        let outbound = config.outbound;
        let sections = Sections {
            https: listen.https,
            http: listen.http,
            public_host: listen.public_host,
            tls: config.tls,
            acme: acme.apply_to(config.acme),
            limits: config.limits.apply_to(limits),
            proxy: config.proxy,
            access: config.access,
            outbound: &outbound,
        };
        let state = StateDir::new(file, config.state_dir.as_deref(), "odoh-relay");
        file.will_write_to(&state);
        let mut web = Web::new(file, sections)?;
        web.add_known_relays(config.limits.known_relays());
        web.publish(Listing {
            kind: StampKind::Relay,
            properties: STAMP_PROPERTIES,
            path: ADVERTISED_URL_PATH.into(),
            operator: config.operator,
        });
        if !web.is_on() {
            return Err(file.invalid("listen", "expected an address under https or http"));
        }
        let settings = LoadedSettings {
            credentials: config.targets.credentials(file)?,
            policy: config.targets,
            key_copy: config.key_copy,
            tls: outbound.tls(file)?,
            outbound,
        };
        let dashboard = config.admin.load(file, "relay")?;
        Ok(Self { state, admin: listen.admin, dashboard, web, acme, settings })
    }

    /// Starts serving, and resolves the host names of next hops through `lookup`. Needs a tokio
    /// runtime.
    pub fn start(self, lookup: Arc<dyn Lookup>) -> Result<Running, Error> {
        self.start_behind(lookup, |handler| handler)
    }

    /// Starts serving as [`start`](Self::start) does, but lets `wrap` put middleware around the
    /// relay's handler, for example to observe its requests.
    pub fn start_behind(
        self,
        lookup: Arc<dyn Lookup>,
        wrap: impl FnOnce(Arc<dyn Handler>) -> Arc<dyn Handler>,
    ) -> Result<Running, Error> {
        let mut running = Running::default();
        let settings = self.settings.with_client(lookup.clone());
        let handler = Arc::new(RelayHandler::new(settings, running.metrics()));
        let serving = self.web.serve(wrap(handler.clone()), &self.state, &mut running)?;
        serving.announce(StampKind::Relay, STAMP_PROPERTIES, ADVERTISED_URL_PATH);
        running.on_reload(FIXED_KEYS, move |file| {
            let reloaded = Self::load_with(file, self.acme.clone())?;
            handler.reload(reloaded.settings.with_client(lookup.clone()));
            serving.reload(reloaded.web);
            Ok(())
        });
        running.serve_dashboard(&self.admin, self.dashboard)?;
        Ok(running)
    }
}
