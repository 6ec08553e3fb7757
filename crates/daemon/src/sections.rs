//! The configuration sections that every daemon has.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;

use odoh_formats::Host;
use odoh_transport::client::{Client, Dialer, PoolLimits, SystemLookup};
use odoh_transport::tls::{Certificates, ClientTls};
use serde::Deserialize;

use crate::config::{ConfigError, ConfigFile};

/// The `[outbound]` section of a configuration, for the HTTPS connections that a daemon makes.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Outbound {
    /// PEM files with root certificates to trust in addition to the system's.
    pub ca_files: Vec<PathBuf>,
    /// Fixed addresses for host names, which are then not looked up.
    pub hosts: HashMap<Host, Vec<IpAddr>>,
}

impl Outbound {
    /// Reads the certificates in `ca_files`.
    pub fn roots(&self, file: &ConfigFile) -> Result<Vec<Certificates>, ConfigError> {
        let load = |(index, path): (usize, &PathBuf)| {
            file.load(&format!("outbound.ca_files[{index}]"), path, Certificates::from_pem)
        };
        self.ca_files.iter().enumerate().map(load).collect()
    }

    /// Builds TLS client settings that trust the system's roots and those in `ca_files`.
    pub fn tls(&self, file: &ConfigFile) -> Result<ClientTls, ConfigError> {
        ClientTls::new(self.roots(file)?).map_err(|error| file.invalid("outbound.ca_files", error))
    }

    /// Builds a dialer that knows the fixed addresses, and connects to any address.
    pub fn dialer(&self) -> Dialer {
        Dialer::new(self.hosts.clone(), Arc::new(SystemLookup))
    }

    /// Builds an HTTPS client for servers that the operator has configured.
    ///
    /// The client connects to any address, private ones included, so it must not be given a URL
    /// that comes from a peer.
    pub fn client(&self, file: &ConfigFile) -> Result<Client, ConfigError> {
        Ok(Client::new(self.dialer(), self.tls(file)?, PoolLimits::default()))
    }
}

/// The value of a `[listen]` key for a transport that a role lacks. Only `[]` deserializes to it.
#[deprecated(note = "no daemon has such a key")]
#[derive(Default, Deserialize)]
#[serde(try_from = "Vec<SocketAddr>")]
pub struct Off;

#[expect(deprecated, reason = "part of the deprecated type")]
impl TryFrom<Vec<SocketAddr>> for Off {
    type Error = &'static str;

    fn try_from(addresses: Vec<SocketAddr>) -> Result<Self, Self::Error> {
        addresses
            .is_empty()
            .then_some(Self)
            .ok_or("expected [], as this version has no such listener")
    }
}
