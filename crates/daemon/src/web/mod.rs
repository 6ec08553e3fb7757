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
use tokio::sync::watch;

use crate::config::{ConfigError, ConfigFile};
use crate::error::Error;
use crate::fs::state::StateDir;
use crate::running::Running;
use crate::sections::Outbound;
pub use crate::tokens::{bearer_header, read_tokens};
pub use auth::access::AccessSection;
use auth::access::{self, AccessPolicy};
pub use auth::jwt::JwtSection;
use certs::acme::Acme;
pub use certs::acme::{AcmeArgs, AcmeSection};
pub use certs::files::TlsSection;
use certs::files::{CertificateFiles, CertificateWatcher};
pub use certs::make_certs::MakeCerts;
pub use limits::LimitsSection;

const HTTPS_PORT: u16 = 443;

/// The parts of a configuration from which a [`Web`] is built.
pub struct Sections<'a> {
    /// The addresses for HTTPS, or `None` for port 443 on every address.
    pub https: Option<Vec<SocketAddr>>,
    /// The addresses for HTTP without TLS.
    pub http: Vec<SocketAddr>,
    /// The host and port that clients connect to. By default, the host comes from the certificate
    /// and the port from the first HTTPS listener.
    pub public_host: Option<Authority>,
    /// The certificate's files. Setting both this and `acme` is an error.
    pub tls: Option<TlsSection>,
    /// The settings for getting a certificate by ACME.
    pub acme: Option<AcmeSection>,
    /// The limits on connections and requests.
    pub limits: Limits,
    /// The reverse proxies that are trusted to report a client's address.
    pub proxy: Proxies,
    /// The rules for who may use the server.
    pub access: AccessSection,
    /// The settings for connections to the ACME server and the JWT issuer.
    pub outbound: &'a Outbound,
}

enum CertificateSource {
    None,
    Files(CertificateFiles),
    Acme(Acme),
}

/// The validated settings of a daemon's HTTP and HTTPS listeners, before anything is bound.
pub struct Web {
    https: Option<Vec<SocketAddr>>,
    http: Vec<SocketAddr>,
    public_host: Option<Authority>,
    certificate: CertificateSource,
    tls: ServerTls,
    rules: Rules,
    access_policy: Option<Arc<AccessPolicy>>,
}

impl Web {
    /// Validates `sections`, and reads the files that they name.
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
            (Some(tls), None, _) => CertificateSource::Files(CertificateFiles::load(file, tls)?),
            (None, Some(acme), true) => CertificateSource::Acme(Acme::new(file, acme, outbound)?),
            (None, None, false) => CertificateSource::None,
        };
        let access_policy = AccessPolicy::load(file, access, outbound)?;
        let mut rules = Rules::default();
        rules.limits = limits;
        rules.proxies = proxy;
        rules.admission = access_policy.clone().map(|policy| policy as _);
        let tls = ServerTls::new().map_err(|error| file.invalid("tls", error))?;
        Ok(Self { https, http, public_host, certificate, tls, rules, access_policy })
    }

    /// Returns whether there is at least one HTTP or HTTPS address to listen on.
    pub fn is_on(&self) -> bool {
        self.https.as_ref().is_none_or(|addresses| !addresses.is_empty()) || !self.http.is_empty()
    }

    /// Returns whether a certificate is configured, either in files or by ACME.
    pub fn has_certificate(&self) -> bool {
        !matches!(self.certificate, CertificateSource::None)
    }

    /// Replaces the rules of `[access]` with the caller's own access control.
    pub fn set_admission(&mut self, admission: Arc<dyn Admission>) {
        self.rules.admission = Some(admission);
    }

    /// Binds the listeners and serves `handler` on them until `running` stops.
    ///
    /// The tasks that keep the certificate and the JWT keys current are started too.
    pub fn serve(
        self,
        handler: Arc<dyn Handler>,
        state: &StateDir,
        running: &mut Running,
    ) -> Result<Serving, Error> {
        // A certificate without an HTTPS address is for DoT or DoQ, which share this server.
        let has_listeners = self.is_on() || self.has_certificate();
        let tasks = running.tasks().clone();
        let server = Server::new(handler, self.rules, &tasks);
        let mut watcher = None;
        let mut renewal = None;
        let host = match self.certificate {
            CertificateSource::None => None,
            CertificateSource::Files(loaded) => {
                watcher = Some(loaded.watch(self.tls.clone(), &tasks));
                self.tls.identity().and_then(|identity| identity.chain().host_name()?.parse().ok())
            }
            CertificateSource::Acme(acme) => {
                let host = acme.first_domain();
                let tls = self.tls.clone();
                running.ready_when("there is no certificate yet", move || tls.identity().is_some());
                renewal = Some(acme.resume(state.clone(), self.tls.clone())?);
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
        // The CA connects as soon as a certificate is ordered, so the listeners must be up first.
        if let Some(renewal) = renewal {
            tasks.spawn(renewal);
        }
        if has_listeners {
            server.register_metrics(running.metrics());
            running.report_http_totals(server.clone());
        }
        let listening = host
            .clone()
            .zip(running.listeners.https.first())
            .map(|(host, address)| Authority { host, port: address.port() });
        let access_policy = watch::Sender::new(self.access_policy);
        tasks.spawn(access::refresh_jwks(access_policy.subscribe()));
        let current = access_policy.subscribe();
        running.ready_when("the JWKS has not been fetched yet", move || {
            current.borrow().as_ref().is_none_or(|policy| policy.is_ready())
        });
        let public_host = self.public_host.or(listening);
        let host = public_host.as_ref().map(|public| public.host.clone()).or(host);
        Ok(Serving { server, tls: self.tls, host, public_host, watcher, access_policy })
    }
}

/// A [`Web`] that is listening.
pub struct Serving {
    server: Arc<Server>,
    tls: ServerTls,
    host: Option<Host>,
    public_host: Option<Authority>,
    watcher: Option<Arc<CertificateWatcher>>,
    access_policy: watch::Sender<Option<Arc<AccessPolicy>>>,
}

impl Serving {
    /// Returns the HTTP server, whose limits and access rules the DoT and DoQ listeners share.
    pub fn server(&self) -> &Arc<Server> {
        &self.server
    }

    /// Returns the TLS settings, which always present the current certificate.
    pub fn tls(&self) -> &ServerTls {
        &self.tls
    }

    /// Returns the host name under which clients know this machine, if it can be determined.
    pub fn host(&self) -> Option<&Host> {
        self.host.as_ref()
    }

    /// Returns the host and port at which clients reach this server by HTTPS, if they are known.
    pub fn public_host(&self) -> Option<&Authority> {
        self.public_host.as_ref()
    }

    /// Logs the URL and the DNS stamp that clients need in order to use the endpoint at `path`.
    pub fn announce(&self, kind: StampKind, properties: u64, path: &str) {
        let Some(host) = &self.public_host else {
            return tracing::info!("set listen.public_host to have the URL and the stamp printed");
        };
        tracing::info!("URL: https://{host}{path}");
        if let Some(stamp) = Stamp::new(kind, properties, &host.to_string(), path) {
            tracing::info!("stamp: {stamp}");
        }
    }

    /// Applies the limits, proxies, access rules and certificate files of `fresh`.
    ///
    /// The listeners, the ACME settings and the choice between files and ACME need a restart.
    pub fn reload(&self, fresh: Web) {
        if let (Some(new), Some(old)) = (&fresh.access_policy, &*self.access_policy.borrow()) {
            new.inherit_keys(old);
        }
        self.access_policy.send_replace(fresh.access_policy);
        self.server.set_rules(fresh.rules);
        if let (Some(watcher), CertificateSource::Files(files)) = (&self.watcher, fresh.certificate)
        {
            watcher.replace_with(files);
        }
    }
}
