//! The HTTPS side of a daemon: its listeners, its certificate, and who may use it.

mod auth;
mod certs;
mod limits;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use odoh_formats::{Host, Stamp, StampKind};
use odoh_transport::server::{Admission, Handler, Limits, Proxies, Rules, Server};
use odoh_transport::tls::ServerTls;
use odoh_transport::{Authority, listen};
use parking_lot::Mutex;

use crate::sections::Outbound;
pub use crate::tokens::{bearer_header, read_tokens};
use crate::{ConfigError, ConfigFile, Error, Running, StateDir};
pub use auth::access::AccessSection;
use auth::access::{self, Gatekeeper};
pub use auth::jwt::JwtSection;
use certs::acme::Acme;
pub use certs::acme::{AcmeArgs, AcmeSection};
pub use certs::files::TlsSection;
use certs::files::{CertificateFiles, Watched};
pub use certs::make_certs::MakeCerts;
pub use limits::LimitsSection;

const HTTPS_PORT: u16 = 443;

/// The keys of a configuration that bear on it.
pub struct Sections<'a> {
    /// `None` for port 443 on every address.
    pub https: Option<Vec<SocketAddr>>,
    pub http: Vec<SocketAddr>,
    pub public_host: Option<Authority>,
    pub tls: Option<TlsSection>,
    pub acme: Option<AcmeSection>,
    pub limits: Limits,
    pub proxy: Proxies,
    pub access: AccessSection,
    pub outbound: &'a Outbound,
}

enum Certificate {
    None,
    Files(CertificateFiles),
    Acme(Acme),
}

/// Those keys, checked.
pub struct Web {
    https: Option<Vec<SocketAddr>>,
    http: Vec<SocketAddr>,
    public_host: Option<Authority>,
    certificate: Certificate,
    tls: ServerTls,
    rules: Rules,
    gatekeeper: Option<Arc<Gatekeeper>>,
}

impl Web {
    pub fn new(file: &ConfigFile, sections: Sections<'_>) -> Result<Self, ConfigError> {
        let Sections { https, http, public_host, tls, acme, limits, proxy, access, outbound } =
            sections;
        let has_https = https.as_ref().is_none_or(|addresses| !addresses.is_empty());
        let certificate = match (tls, acme, has_https) {
            (Some(_), Some(_), _) => {
                return Err(file.invalid("acme", "expected either this or [tls], not both"));
            }
            (None, Some(_), false) => {
                return Err(file.invalid("acme", "expected an address under listen.https"));
            }
            (None, None, true) => {
                let problem = "expected a [tls] section with `cert` and `key`, or --acme HOST, or `https = []`";
                return Err(file.invalid("listen.https", problem));
            }
            (Some(tls), None, _) => Certificate::Files(CertificateFiles::load(file, tls)?),
            (None, Some(acme), true) => Certificate::Acme(Acme::new(file, acme, outbound)?),
            (None, None, false) => Certificate::None,
        };
        let (gatekeeper, mut rules) = (Gatekeeper::load(file, access, outbound)?, Rules::default());
        (rules.limits, rules.proxies) = (limits, proxy);
        rules.admission = gatekeeper.clone().map(|gatekeeper| gatekeeper as _);
        let tls = ServerTls::new().map_err(|error| file.invalid("tls", error))?;
        Ok(Self { https, http, public_host, certificate, tls, rules, gatekeeper })
    }

    pub fn is_on(&self) -> bool {
        self.https.as_ref().is_none_or(|addresses| !addresses.is_empty()) || !self.http.is_empty()
    }

    pub fn has_certificate(&self) -> bool {
        !matches!(self.certificate, Certificate::None)
    }

    /// Puts a rule of the caller's own in the place of `[access]`.
    pub fn admit_by(&mut self, admission: Arc<dyn Admission>) {
        self.rules.admission = Some(admission);
    }

    pub fn serve(
        self,
        handler: Arc<dyn Handler>,
        state: &StateDir,
        running: &mut Running,
    ) -> Result<Serving, Error> {
        let has_listeners = self.is_on() || self.has_certificate();
        let (server, tasks) =
            (Server::new(handler, self.rules, running.tasks()), running.tasks().clone());
        let (mut files, mut order) = (None, None);
        let host = match self.certificate {
            Certificate::None => None,
            Certificate::Files(loaded) => {
                files = Some(loaded.watch(self.tls.clone(), &tasks));
                self.tls.identity().and_then(|identity| identity.chain().host_name()?.parse().ok())
            }
            Certificate::Acme(acme) => {
                let (host, tls) = (acme.first_domain(), self.tls.clone());
                running.ready_when("there is no certificate yet", move || tls.identity().is_some());
                order = Some(acme.resume(state.clone(), self.tls.clone())?);
                host
            }
        };
        let everywhere =
            || listen::both_families(Ipv4Addr::UNSPECIFIED, Ipv6Addr::UNSPECIFIED, HTTPS_PORT);
        for address in self.https.unwrap_or_else(everywhere) {
            running.listeners.https.push(server.listen(address, Some(self.tls.clone()))?);
        }
        for address in self.http {
            running.listeners.http.push(server.listen(address, None)?);
        }
        // The CA will connect at once, so this comes after the listeners.
        order.into_iter().for_each(|keep_renewed| tasks.spawn(keep_renewed));
        if has_listeners {
            server.register_metrics(running.metrics());
        }
        let listening = host
            .clone()
            .zip(running.listeners.https.first())
            .map(|(host, at)| Authority { host, port: at.port() });
        let gatekeeper = Arc::new(Mutex::new(self.gatekeeper));
        tasks.spawn(access::keep_keys_fresh(gatekeeper.clone()));
        let current = gatekeeper.clone();
        running.ready_when("the JWKS has not been fetched yet", move || {
            current.lock().as_ref().is_none_or(|g| g.is_ready())
        });
        let public_host = self.public_host.or(listening);
        let host = public_host.as_ref().map(|public| public.host.clone()).or(host);
        Ok(Serving { server, tls: self.tls, host, public_host, files, gatekeeper })
    }
}

/// A [`Web`] that is listening.
pub struct Serving {
    server: Arc<Server>,
    tls: ServerTls,
    host: Option<Host>,
    public_host: Option<Authority>,
    files: Option<Arc<Watched>>,
    gatekeeper: Arc<Mutex<Option<Arc<Gatekeeper>>>>,
}

impl Serving {
    /// Listeners of other protocols share its rules.
    pub fn server(&self) -> &Arc<Server> {
        &self.server
    }

    pub fn tls(&self) -> &ServerTls {
        &self.tls
    }

    /// The name under which clients know this machine.
    pub fn host(&self) -> Option<&Host> {
        self.host.as_ref()
    }

    /// Where clients reach it by HTTPS.
    pub fn public_host(&self) -> Option<&Authority> {
        self.public_host.as_ref()
    }

    /// Logs the URL and the stamp that clients need.
    pub fn announce(&self, kind: StampKind, properties: u64, path: &str) {
        let Some(host) = &self.public_host else {
            return tracing::info!("set listen.public_host to have the URL and the stamp printed");
        };
        tracing::info!("URL: https://{host}{path}");
        Stamp::new(kind, properties, &host.to_string(), path)
            .inspect(|stamp| tracing::info!("stamp: {stamp}"));
    }

    /// Takes over all of `fresh` but its listeners and its way of getting a certificate.
    pub fn reload(&self, fresh: Web) {
        let mut gatekeeper = self.gatekeeper.lock();
        if let (Some(new), Some(old)) = (&fresh.gatekeeper, &*gatekeeper) {
            new.inherit_keys(old);
        }
        *gatekeeper = fresh.gatekeeper;
        self.server.set_rules(fresh.rules);
        if let (Some(files), Certificate::Files(fresh)) = (&self.files, fresh.certificate) {
            files.replace_with(fresh);
        }
    }
}
