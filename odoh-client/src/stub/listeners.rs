//! What the client offers: plain DNS to its machine and, if asked, encrypted DNS to a home network.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use odoh_daemon::web::{Sections, Serving, Web};
use odoh_daemon::{ConfigError, ConfigFile, Error, Running, StateDir};
use odoh_dns_service::{Doh, Encrypted, Service, Upstream, serve_dns};
use odoh_formats::Stamp;
use odoh_transport::listen;
use odoh_wire::DNS_PORT;

use crate::config::Config;

pub(crate) struct Listeners {
    /// `None` for the default addresses, which depend on the machine.
    dns: Option<Vec<SocketAddr>>,
    encrypted: Encrypted,
    pub(crate) web: Web,
}

impl Listeners {
    /// `given` are the command line's addresses for plain DNS.
    pub(crate) fn load(
        file: &ConfigFile,
        config: &mut Config,
        given: &[SocketAddr],
    ) -> Result<Self, ConfigError> {
        let listen = &config.listen;
        let dns = Some(given.to_vec()).filter(|given| !given.is_empty()).or(listen.dns.clone());
        if !listen.https.is_empty() && config.tls.is_none() {
            return Err(
                file.invalid("listen.https", "expected a [tls] section with `cert` and `key`")
            );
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
        web.admit_by(Arc::new(config.access.clone()));
        let encrypted = Encrypted::new(file, listen.dot.clone(), listen.doq.clone(), &web)?;
        if dns.as_ref().is_some_and(Vec::is_empty) && !web.is_on() && !encrypted.is_on() {
            return Err(file.invalid("listen.dns", "expected an address"));
        }
        Ok(Self { dns, encrypted, web })
    }

    /// Where plain DNS is served, or may be.
    pub(crate) fn plain(&self) -> Vec<SocketAddr> {
        let default =
            [(Ipv4Addr::LOCALHOST, DNS_PORT).into(), (Ipv6Addr::LOCALHOST, DNS_PORT).into()];
        self.dns.clone().unwrap_or(default.into())
    }

    pub(crate) fn serve<U: Upstream>(
        self,
        service: &Arc<Service<U>>,
        state: &StateDir,
        running: &mut Running,
    ) -> Result<Serving, Error> {
        let serving = self.web.serve(Arc::new(Doh(service.clone())), state, running)?;
        self.encrypted.serve(service, (&serving, Stamp::NO_LOGS), running)?;
        let loopback = || listen::both_families(Ipv4Addr::LOCALHOST, Ipv6Addr::LOCALHOST, DNS_PORT);
        serve_dns(service, &self.dns.unwrap_or_else(loopback), running)?;
        Ok(serving)
    }
}
