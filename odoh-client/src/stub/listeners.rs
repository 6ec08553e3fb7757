//! The client's listeners: plain DNS for this machine and, if configured, encrypted DNS for a home
//! network.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use odoh_daemon::web::{Sections, Serving, Web};
use odoh_daemon::{ConfigError, ConfigFile, Error, Running, StateDir};
use odoh_dns_service::{Doh, EncryptedListeners, Service, Upstream, serve_dns};
use odoh_formats::Stamp;
use odoh_transport::listen;
use odoh_wire::DNS_PORT;

use crate::config::Config;

/// The checked settings of the listeners, which are not bound yet.
pub(crate) struct Listeners {
    /// The addresses for plain DNS. `None` selects port 53 on whichever loopback addresses exist.
    dns: Option<Vec<SocketAddr>>,
    encrypted: EncryptedListeners,
}

impl Listeners {
    /// Checks the listeners' settings. If `given`, the addresses from `--listen`, is not empty, it
    /// replaces `listen.dns`.
    pub(crate) fn load(
        file: &ConfigFile,
        config: &Config,
        given: &[SocketAddr],
        web: &Web,
    ) -> Result<Self, ConfigError> {
        let listen = &config.listen;
        let dns = if given.is_empty() { listen.dns.clone() } else { Some(given.to_vec()) };
        let encrypted = EncryptedListeners::new(file, listen.dot.clone(), listen.doq.clone(), web)?;
        if dns.as_ref().is_some_and(Vec::is_empty) && !web.is_on() && !encrypted.is_on() {
            return Err(file.invalid("listen.dns", "expected an address"));
        }
        Ok(Self { dns, encrypted })
    }

    /// Returns the addresses for plain DNS. The default includes `::1` even on a machine without
    /// it.
    pub(crate) fn plain(&self) -> Vec<SocketAddr> {
        let default =
            [(Ipv4Addr::LOCALHOST, DNS_PORT).into(), (Ipv6Addr::LOCALHOST, DNS_PORT).into()];
        self.dns.clone().unwrap_or(default.into())
    }

    /// Binds the listeners, and answers their queries from `service`.
    pub(crate) fn serve<U: Upstream>(
        self,
        web: Web,
        service: &Arc<Service<U>>,
        state: &StateDir,
        running: &mut Running,
    ) -> Result<Serving, Error> {
        let serving = web.serve(Arc::new(Doh(service.clone())), state, running)?;
        self.encrypted.serve(service, (&serving, Stamp::NO_LOGS), running)?;
        let loopback = || listen::both_families(Ipv4Addr::LOCALHOST, Ipv6Addr::LOCALHOST, DNS_PORT);
        serve_dns(service, &self.dns.unwrap_or_else(loopback), running)?;
        Ok(serving)
    }
}

/// Checks the certificate and the access rules that the encrypted listeners share.
pub(crate) fn load_web(file: &ConfigFile, config: &mut Config) -> Result<Web, ConfigError> {
    let listen = &config.listen;
    if !listen.https.is_empty() && config.tls.is_none() {
        return Err(file.invalid("listen.https", "expected a [tls] section with `cert` and `key`"));
    }
    let sections = Sections {
        https: Some(listen.https.clone()),
        http: listen.http.clone(),
        public_host: None,
        tls: config.tls.take(),
        acme: None,
        limits: Default::default(),
        proxy: config.proxy.clone(),
        access: Default::default(),
        outbound: &config.outbound.common(),
    };
    let mut web = Web::new(file, sections)?;
    web.set_admission(Arc::new(config.access.clone()));
    Ok(web)
}
