//! The client's listeners: plain DNS for this machine and, if configured, encrypted DNS for a home
//! network.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use odoh_daemon::web::{Sections, Serving, Web};
use odoh_daemon::{ConfigError, ConfigFile, Error, Running, StateDir};
use odoh_dns_service::{Doh, EncryptedListeners, Service, Upstream, serve_dns, serve_dns_on};
use odoh_formats::Stamp;
use odoh_transport::Tasks;
use odoh_transport::listen::{self, ListenAddress};
use odoh_transport::tls::Certificates;
use odoh_wire::DNS_PORT;
use tokio::time::sleep;

use crate::config::Config;
use crate::stub::profile::ProfilePage;

/// How often an address is tried that could not be bound in advance.
const BIND_RETRY_PAUSE: Duration = Duration::from_secs(2);

/// The checked settings of the listeners, which are not bound yet.
pub(crate) struct Listeners {
    /// The addresses for plain DNS. `None` selects port 53 on whichever loopback addresses exist.
    dns: Option<Vec<ListenAddress>>,
    /// The addresses of all other listeners.
    others: Vec<SocketAddr>,
    encrypted: EncryptedListeners,
    /// The CA that the Apple profile installs.
    profile_ca: Option<Certificates>,
}

impl Listeners {
    /// Checks the listeners' settings. If `given`, the addresses from `--listen`, is not empty, it
    /// replaces `listen.dns`.
    pub(crate) fn load(
        file: &ConfigFile,
        config: &Config,
        given: &[ListenAddress],
        web: &Web,
    ) -> Result<Self, ConfigError> {
        let listen = &config.listen;
        let dns = if given.is_empty() { listen.dns.clone() } else { Some(given.to_vec()) };
        let dot = resolve(file, "listen.dot", &listen.dot)?;
        let doq = resolve(file, "listen.doq", &listen.doq)?;
        let encrypted = EncryptedListeners::new(file, dot, doq, web)?;
        let others = [&listen.https, &listen.http, &listen.dot, &listen.doq, &listen.admin];
        let others = others.into_iter().flatten().filter_map(ListenAddress::resolve).collect();
        if dns.as_ref().is_some_and(Vec::is_empty) && !web.is_on() && !encrypted.is_on() {
            return Err(file.invalid("listen.dns", "expected an address"));
        }
        let load_ca = |path: &PathBuf| file.load("profile.ca_file", path, Certificates::from_pem);
        let profile_ca = config.profile.ca_file.as_ref().map(load_ca).transpose()?;
        Ok(Self { dns, others, encrypted, profile_ca })
    }

    /// Returns the addresses for plain DNS. The default includes `::1` even on a machine without
    /// it.
    pub(crate) fn plain(&self) -> Vec<SocketAddr> {
        let default =
            [(Ipv4Addr::LOCALHOST, DNS_PORT).into(), (Ipv6Addr::LOCALHOST, DNS_PORT).into()];
        let bound = |given: &ListenAddress| given.resolve().unwrap_or(given.address);
        self.dns.as_ref().map_or(default.into(), |given| given.iter().map(bound).collect())
    }

    /// Returns the address that the system should send queries to. Port 53 is preferred, then
    /// loopback.
    pub(crate) fn for_system(&self) -> Option<SocketAddr> {
        let rank = |address: &SocketAddr| (address.port() != DNS_PORT, !address.ip().is_loopback());
        self.plain().into_iter().min_by_key(rank).map(listen::connect_address)
    }

    /// Binds the listeners, and answers their queries from `service`.
    pub(crate) fn serve<U: Upstream>(
        self,
        web: Web,
        service: &Arc<Service<U>>,
        state: &StateDir,
        running: &mut Running,
    ) -> Result<(Serving, Arc<ProfilePage>), Error> {
        self.others.iter().copied().for_each(listen::allow_before_it_is_up);
        let profile = Arc::new(ProfilePage::before(Arc::new(Doh(service.clone()))));
        let serving = web.serve(profile.clone(), state, running)?;
        if let Some(host) = serving.public_host() {
            profile.publish(host, &running.listeners.https, self.profile_ca);
        }
        self.encrypted.serve(service, (&serving, Stamp::NO_LOGS), running)?;
        let loopback = match self.dns {
            None => listen::both_families(Ipv4Addr::LOCALHOST, Ipv6Addr::LOCALHOST, DNS_PORT),
            Some(_) => Vec::new(),
        };
        serve_dns(service, &loopback, running)?;
        for address in self.dns.into_iter().flatten() {
            match serve_if_present(service, &address, running.tasks())? {
                Some(bound) => running.listeners.dns.push(bound),
                None => {
                    tracing::warn!("no interface has {address} yet: it is served once it appears");
                    let tasks = running.tasks();
                    tasks.spawn(serve_once_present(service.clone(), address, tasks.clone()));
                }
            }
        }
        Ok((serving, profile))
    }
}

/// Serves plain DNS on `address`. Returns `None` if it cannot be bound until an interface has it.
fn serve_if_present<U: Upstream>(
    service: &Arc<Service<U>>,
    address: &ListenAddress,
    tasks: &Tasks,
) -> Result<Option<SocketAddr>, Error> {
    let Some(address) = address.resolve() else { return Ok(None) };
    listen::allow_before_it_is_up(address);
    match serve_dns_on(service, address, tasks) {
        Err(Error::Bind(error)) if error.source.kind() == ErrorKind::AddrNotAvailable => Ok(None),
        outcome => outcome.map(Some),
    }
}

async fn serve_once_present<U: Upstream>(
    service: Arc<Service<U>>,
    address: ListenAddress,
    tasks: Tasks,
) {
    loop {
        sleep(BIND_RETRY_PAUSE).await;
        match serve_if_present(&service, &address, &tasks) {
            Ok(None) => {}
            Ok(Some(_)) => return tracing::info!("listening for DNS on {address}"),
            Err(error) => return tracing::error!("{error}"),
        }
    }
}

/// Returns the addresses to bind for a key whose interfaces must exist at the start.
pub(crate) fn resolve(
    file: &ConfigFile,
    key: &str,
    addresses: &[ListenAddress],
) -> Result<Vec<SocketAddr>, ConfigError> {
    let resolve_one = |address: &ListenAddress| {
        let problem = || {
            file.invalid(
                key,
                format!("expected an interface that is up, which that of {address} is not"),
            )
        };
        address.resolve().ok_or_else(problem)
    };
    addresses.iter().map(resolve_one).collect()
}

/// Checks the certificate and the access rules that the encrypted listeners share.
pub(crate) fn load_web(file: &ConfigFile, config: &mut Config) -> Result<Web, ConfigError> {
    let listen = &config.listen;
    if !listen.https.is_empty() && config.tls.is_none() && config.acme.is_none() {
        let problem = "expected a [tls] section with `cert` and `key`, or an [acme] section";
        return Err(file.invalid("listen.https", problem));
    }
    if config.acme.is_some() && config.outbound.proxy.is_some() {
        let problem = "expected [tls] instead, as the CA would be reached past outbound.proxy";
        return Err(file.invalid("acme", problem));
    }
    let sections = Sections {
        https: Some(resolve(file, "listen.https", &listen.https)?),
        http: resolve(file, "listen.http", &listen.http)?,
        public_host: listen.public_host.clone(),
        tls: config.tls.take(),
        acme: config.acme.take(),
        limits: Default::default(),
        proxy: config.proxy.clone(),
        access: Default::default(),
        outbound: &config.outbound.common(),
    };
    let mut web = Web::new(file, sections)?;
    web.set_admission(Arc::new(config.access.clone()));
    Ok(web)
}
