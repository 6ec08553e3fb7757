//! The listeners: plain DNS over UDP and TCP, and DNS over TLS, QUIC and HTTPS.
//!
//! The encrypted listeners share one certificate, one set of limits and one access policy.

mod https;
mod json;
mod quic;
mod stream;
mod tcp;
mod tls;
mod udp;

use std::net::SocketAddr;
use std::sync::Arc;

use odoh_daemon::web::{Serving, Web};
use odoh_daemon::{ConfigError, ConfigFile, Error, Running};
use odoh_formats::DirectProtocol;
use odoh_transport::{Tasks, listen};

use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
pub use https::Doh;

/// Serves plain DNS over UDP and TCP on each address until the daemon stops.
///
/// The dashboard then shows the service's totals over all transports, even if `addresses` is empty.
pub fn serve_dns<U: Upstream>(
    service: &Arc<Service<U>>,
    addresses: &[SocketAddr],
    running: &mut Running,
) -> Result<(), Error> {
    let counted = service.clone();
    running.report_totals(move || counted.metrics.totals());
    for &address in addresses {
        let bound = serve_dns_on(service, address, running.tasks())?;
        running.listeners.dns.push(bound);
    }
    Ok(())
}

/// Serves plain DNS on one more address until `tasks` stop, and returns the bound address.
pub fn serve_dns_on<U: Upstream>(
    service: &Arc<Service<U>>,
    address: SocketAddr,
    tasks: &Tasks,
) -> Result<SocketAddr, Error> {
    let (socket, listener, bound) = listen::udp_and_tcp(address)?;
    udp::serve(service.clone(), socket, tasks)?;
    tasks.spawn(tcp::serve(service.clone(), listener, tasks.clone()));
    Ok(bound)
}

/// The listeners for DNS over TLS and DNS over QUIC, before they are bound.
pub struct EncryptedListeners {
    dot: Vec<SocketAddr>,
    doq: Vec<SocketAddr>,
}

impl EncryptedListeners {
    /// Takes the addresses to listen on. Fails if there are any and `web` has no certificate for
    /// them.
    pub fn new(
        file: &ConfigFile,
        dot: Vec<SocketAddr>,
        doq: Vec<SocketAddr>,
        web: &Web,
    ) -> Result<Self, ConfigError> {
        let key = if dot.is_empty() { "listen.doq" } else { "listen.dot" };
        let listeners = Self { dot, doq };
        if listeners.is_on() && !web.has_certificate() {
            return Err(file.invalid(key, "expected a [tls] section with `cert` and `key`"));
        }
        Ok(listeners)
    }

    /// Returns whether there is any DoT or DoQ address.
    pub fn is_on(&self) -> bool {
        !self.dot.is_empty() || !self.doq.is_empty()
    }

    /// Binds the listeners and serves until the daemon stops, with the certificate and limits of
    /// `web`. Logs the DNS stamps for DoH, DoT and DoQ, with `properties` as their property bits.
    pub fn serve<U: Upstream>(
        self,
        service: &Arc<Service<U>>,
        (web, properties): (&Serving, u64),
        running: &mut Running,
    ) -> Result<(), Error> {
        let tasks = running.tasks().clone();
        for address in self.dot {
            running.listeners.dot.push(tls::listen(address, service, web, &tasks)?);
        }
        for address in self.doq {
            running.listeners.doq.push(quic::listen(address, service, web, &tasks)?);
        }
        let at = |bound: &[SocketAddr]| Some(format!("{}:{}", web.host()?, bound.first()?.port()));
        let has_http = !running.listeners.https.is_empty() || !running.listeners.http.is_empty();
        let doh_authority =
            if has_http { web.public_host().map(ToString::to_string) } else { None };
        let doh_path = web.published_path().unwrap_or_else(|| https::QUERY_PATH.into());
        let transports = [
            ("DoH", DirectProtocol::Https { path: &doh_path }, doh_authority),
            ("DoT", DirectProtocol::Tls, at(&running.listeners.dot)),
            ("DoQ", DirectProtocol::Quic, at(&running.listeners.doq)),
        ];
        for (name, transport, authority) in transports {
            if let Some(stamp) =
                authority.and_then(|authority| transport.stamp(properties, &authority))
            {
                tracing::info!("{name}, which is not oblivious: {stamp}");
            }
        }
        Ok(())
    }
}
