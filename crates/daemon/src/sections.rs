//! The parts of the configuration that more than one daemon has.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::sync::Arc;

use odoh_formats::Host;
use odoh_transport::listen;
use odoh_transport::server::{Handler, Limits, Server};
use odoh_transport::tls::{Certificates, ClientTls, ServerTls};
use serde::Deserialize;

use crate::{ConfigError, ConfigFile, Error, Running};

/// `[outbound]`
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Outbound {
    pub ca_files: Vec<PathBuf>,
    pub hosts: HashMap<Host, Vec<IpAddr>>,
}

impl Outbound {
    pub fn roots(&self, file: &ConfigFile) -> Result<Vec<Certificates>, ConfigError> {
        let load = |(index, path): (usize, &PathBuf)| {
            file.load(&format!("outbound.ca_files[{index}]"), path, Certificates::from_pem)
        };
        self.ca_files.iter().enumerate().map(load).collect()
    }

    pub fn tls(&self, file: &ConfigFile) -> Result<ClientTls, ConfigError> {
        ClientTls::new(self.roots(file)?).map_err(|error| file.invalid("outbound.ca_files", error))
    }
}

/// `[tls]`
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    cert: PathBuf,
    key: PathBuf,
}

impl Tls {
    fn load(&self, file: &ConfigFile) -> Result<ServerTls, ConfigError> {
        let chain = file.load("tls.cert", &self.cert, Certificates::from_pem)?;
        file.load("tls.key", &self.key, |key| ServerTls::new(chain, key))
    }
}

/// `[limits]`
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpLimits {
    requests_per_second: Option<u32>,
}

impl HttpLimits {
    /// `defaults` are the role's own.
    pub fn over(&self, mut defaults: Limits) -> Limits {
        if let Some(rate) = self.requests_per_second {
            defaults.requests_per_second = NonZeroU32::new(rate);
        }
        defaults
    }
}

/// A key under `[listen]` for a transport that this version lacks. It may only be `[]`.
#[derive(Default, Deserialize)]
#[serde(try_from = "Vec<SocketAddr>")]
pub struct Off;

impl TryFrom<Vec<SocketAddr>> for Off {
    type Error = &'static str;

    fn try_from(addresses: Vec<SocketAddr>) -> Result<Self, Self::Error> {
        addresses
            .is_empty()
            .then_some(Self)
            .ok_or("expected [], as this version has no such listener")
    }
}

const HTTPS_PORT: u16 = 443;

/// The checked HTTP side of a relay or target.
pub struct Web {
    /// `None` for the default addresses, which depend on the machine.
    https: Option<Vec<SocketAddr>>,
    http: Vec<SocketAddr>,
    tls: Option<ServerTls>,
    limits: Limits,
}

impl Web {
    pub fn new(
        file: &ConfigFile,
        https: Option<Vec<SocketAddr>>,
        http: Vec<SocketAddr>,
        tls: Option<&Tls>,
        limits: Limits,
    ) -> Result<Self, ConfigError> {
        let web = Self { https, http, tls: tls.map(|tls| tls.load(file)).transpose()?, limits };
        if web.has_https() && web.tls.is_none() {
            let problem = "expected a [tls] section with `cert` and `key`, or `https = []`";
            return Err(file.invalid("listen.https", problem));
        }
        Ok(web)
    }

    fn has_https(&self) -> bool {
        self.https.as_ref().is_none_or(|addresses| !addresses.is_empty())
    }

    pub fn is_on(&self) -> bool {
        self.has_https() || !self.http.is_empty()
    }

    pub fn serve(self, handler: Arc<dyn Handler>, running: &mut Running) -> Result<(), Error> {
        let server = Server::new(handler, self.limits, running.tasks());
        let everywhere =
            || listen::both_families(Ipv4Addr::UNSPECIFIED, Ipv6Addr::UNSPECIFIED, HTTPS_PORT);
        for address in self.https.unwrap_or_else(everywhere) {
            running.listeners.https.push(server.listen(address, self.tls.clone())?);
        }
        for address in self.http {
            running.listeners.http.push(server.listen(address, None)?);
        }
        Ok(())
    }
}
