//! The HTTPS side of a daemon: its listeners, its certificate, and who may use it.

mod auth;
mod certs;
mod front_page;
mod limits;
mod listing;
mod public_pages;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, OnceLock};

use odoh_formats::{Host, Network, Stamp, StampKind};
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
pub use listing::{ListEntry, Listing, OperatorSection};
pub use public_pages::HEALTH_PATH;
use public_pages::PublicPages;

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

impl CertificateSource {
    /// Returns the first host that the certificate is for.
    fn host(&self) -> Option<Host> {
        match self {
            Self::None => None,
            Self::Files(files) => files.host(),
            Self::Acme(acme) => acme.first_host(),
        }
    }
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
    listing: Option<Listing>,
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
        Ok(Self { https, http, public_host, certificate, tls, rules, access_policy, listing: None })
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

    /// Names networks whose addresses are relays, each of which carries the requests of many users.
    pub fn add_known_relays(&mut self, networks: &[Network]) {
        self.rules.known_relays.extend_from_slice(networks);
    }

    /// Makes the server present itself as `listing` says at `/`, and answer `/health`.
    pub fn publish(&mut self, listing: Listing) {
        self.listing = Some(listing);
    }

    /// Returns the addresses for HTTPS, with the default ones filled in.
    pub(crate) fn https_addresses(&self) -> Vec<SocketAddr> {
        let everywhere =
            || listen::both_families(Ipv4Addr::UNSPECIFIED, Ipv6Addr::UNSPECIFIED, HTTPS_PORT);
        self.https.clone().unwrap_or_else(everywhere)
    }

    /// Returns the host and port that clients connect to, given the addresses for HTTPS.
    fn public_host(&self, https: &[SocketAddr]) -> Option<Authority> {
        let listening =
            || Some(Authority { host: self.certificate.host()?, port: https.first()?.port() });
        self.public_host.clone().or_else(listening)
    }

    /// Returns what the server will publish, and under which host, without binding anything.
    pub(crate) fn published(
        &self,
        file: &ConfigFile,
    ) -> Result<(&Listing, Authority), ConfigError> {
        let listing = self.listing.as_ref().filter(|_| self.is_on());
        let listing = listing
            .ok_or_else(|| file.invalid("listen", "expected an address under https or http"))?;
        let host = self.public_host(&self.https_addresses()).ok_or_else(|| {
            file.invalid("listen.public_host", "expected the host that clients connect to")
        })?;
        Ok((listing, host))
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
        let pages = self.listing.clone().map(|listing| {
            Arc::new(PublicPages {
                inner: handler.clone(),
                listing: listing.into(),
                host: OnceLock::new(),
                readiness: running.readiness.clone(),
            })
        });
        let handler = pages.clone().map_or(handler, |pages| pages);
        let server = Server::new(handler, self.rules.clone(), &tasks);
        let mut watcher = None;
        let mut renewal = None;
        match &self.certificate {
            CertificateSource::None => {}
            CertificateSource::Files(files) => {
                watcher = Some(files.clone().watch(self.tls.clone(), &tasks));
            }
            CertificateSource::Acme(acme) => {
                renewal = Some(acme.clone().resume(
                    state.clone(),
                    self.tls.clone(),
                    &running.readiness,
                )?);
            }
        }
        if self.has_certificate() {
            certs::report_validity(&self.tls, running);
        }
        for address in self.https_addresses() {
            running.listeners.https.push(server.listen(address, Some(self.tls.clone()))?);
        }
        for &address in &self.http {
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
        let public_host = self.public_host(&running.listeners.https);
        if let (Some(pages), Some(host)) = (&pages, &public_host) {
            pages.host.get_or_init(|| host.clone());
        }
        if let Some(pages) = pages.clone().filter(|_| self.is_on()) {
            running
                .status_members
                .push(Box::new(move || pages.listing.read().to_json(pages.host.get())));
        }
        let host = public_host.as_ref().map(|public| public.host.clone());
        let host = host.or_else(|| self.certificate.host());
        let access_policy = watch::Sender::new(self.access_policy);
        tasks.spawn(access::refresh_jwks(access_policy.subscribe()));
        let current = access_policy.subscribe();
        running.readiness.add(move || current.borrow().as_ref()?.problem());
        Ok(Serving { server, tls: self.tls, host, public_host, watcher, access_policy, pages })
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
    pages: Option<Arc<PublicPages>>,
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

    /// Returns the URL path of the [`Listing`], if one was published.
    pub fn published_path(&self) -> Option<String> {
        self.pages.as_ref().map(|pages| pages.listing.read().path.clone())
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

    /// Applies the limits, proxies, access rules, listing and certificate files of `fresh`.
    ///
    /// The listeners, the ACME settings and the choice between files and ACME need a restart.
    pub fn reload(&self, fresh: Web) {
        if let (Some(new), Some(old)) = (&fresh.access_policy, &*self.access_policy.borrow()) {
            new.inherit_keys(old);
        }
        self.access_policy.send_replace(fresh.access_policy);
        self.server.set_rules(fresh.rules);
        if let (Some(pages), Some(listing)) = (&self.pages, fresh.listing) {
            *pages.listing.write() = listing;
        }
        if let (Some(watcher), CertificateSource::Files(files)) = (&self.watcher, fresh.certificate)
        {
            watcher.replace_with(files);
        }
    }
}
