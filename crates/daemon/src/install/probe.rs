//! Asks the relay or target on this machine whether it is ready.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use odoh_transport::client::{
    Client, ConnectError, Dialer, Fetch, FetchError, PoolLimits, SystemLookup,
};
use odoh_transport::listen::connect_address;
use odoh_transport::{Authority, Url, run_blocking};
use serde::Deserialize;

use crate::commands::health;
use crate::config::ConfigFile;
use crate::error::Error;
use crate::sections::Outbound;
use crate::web::{HEALTH_PATH, Web};

/// The parts of a configuration that say how to reach the daemon. Other keys are ignored.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    listen: Listen,
    outbound: Outbound,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Listen {
    admin: Vec<SocketAddr>,
    http: Vec<SocketAddr>,
}

/// A way to ask a daemon whether it is ready. It never leaves the machine.
pub(super) enum Probe {
    Plain { address: SocketAddr, path: &'static str },
    Https { client: Box<Client>, url: Url },
}

/// A daemon that has answered.
pub(super) enum Answered {
    Ready,
    /// Its certificate is not trusted here for its host, as may be so with a private CA.
    Untrusted,
}

impl Probe {
    /// Prefers the listeners without TLS, as they also say why the daemon is not ready.
    pub(super) fn new(file: &ConfigFile, web: &Web) -> Result<Self, Error> {
        let Config { listen, outbound } = file.parse()?;
        let admin = listen.admin.first().map(|address| (*address, "/readyz"));
        let http = listen.http.first().map(|address| (*address, HEALTH_PATH));
        if let Some((address, path)) = admin.or(http) {
            return Ok(Self::Plain { address: connect_address(address), path });
        }
        let (_, Authority { host, .. }) = web.published(file)?;
        let address = web.https_addresses().first().copied().map(connect_address);
        let address = address.ok_or_else(|| file.invalid("listen.https", "expected an address"))?;
        let dialer = Dialer::new(
            HashMap::from([(host.clone(), vec![address.ip()])]),
            Arc::new(SystemLookup),
        );
        let client = Client::new(dialer, outbound.tls(file)?, PoolLimits::default());
        let url = Url::new(Authority { host, port: address.port() }, HEALTH_PATH);
        let url = url.map_err(|error| Error::Failed(error.to_string()))?;
        Ok(Self::Https { client: client.into(), url })
    }

    /// Asks once. The error is the reason why the daemon is not ready.
    pub(super) async fn ask(&self) -> Result<Answered, String> {
        let (client, url) = match self {
            &Self::Plain { address, path } => {
                let outcome = run_blocking(move || health::ask(address, path)).await;
                return outcome.map(|_| Answered::Ready).map_err(|error| error.to_string());
            }
            Self::Https { client, url } => (client, url),
        };
        match client.connect(&url.authority).await {
            Ok(_) => {}
            Err(ConnectError::Other(FetchError::Certificate)) => return Ok(Answered::Untrusted),
            Err(ConnectError::Other(FetchError::Tls)) => {
                return Err("it has no certificate yet".into());
            }
            Err(error) => return Err(error.to_string()),
        }
        let response = client.fetch(&Fetch::get(url.clone())).await;
        let response = response.map_err(|error| error.to_string())?;
        match response.status().is_success() {
            true => Ok(Answered::Ready),
            false => {
                Err(String::from_utf8_lossy(response.body()).trim().escape_debug().to_string())
            }
        }
    }
}
