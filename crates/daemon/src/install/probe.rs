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
use serde::de::IgnoredAny;

use crate::commands::health;
use crate::config::ConfigFile;
use crate::error::Error;
use crate::sections::Outbound;
use crate::web::{AcmeSection, HEALTH_PATH, Web};

/// The parts of a configuration that say how to reach the daemon. Other keys are ignored.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    listen: Listen,
    outbound: Outbound,
    proxy: Proxy,
    acme: Option<AcmeSection>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Proxy {
    protocol_networks: Vec<IgnoredAny>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Listen {
    http: Vec<SocketAddr>,
}

/// A way to ask a daemon whether it is ready. It never leaves the machine.
pub(super) enum Probe {
    Plain {
        address: SocketAddr,
        path: &'static str,
    },
    Https {
        client: Box<Client>,
        url: Url,
        /// Whether the certificate is from Let's Encrypt, which every machine trusts.
        must_be_trusted: bool,
    },
    /// The daemon has no listener that this process could ask.
    Impossible,
}

impl Probe {
    /// Prefers the listeners without TLS, as they also say why the daemon is not ready. `web` is
    /// `None` if the files that the configuration names could not be read.
    pub(super) fn new(file: &ConfigFile, web: Option<&Web>) -> Result<Self, Error> {
        if let Some(address) = health::admin_address(file)? {
            return Ok(Self::Plain { address, path: "/readyz" });
        }
        let Config { listen, outbound, proxy, acme } = file.parse()?;
        // The other listeners may demand a PROXY protocol header.
        if !proxy.protocol_networks.is_empty() {
            return Ok(Self::Impossible);
        }
        if let Some(&http) = listen.http.first() {
            return Ok(Self::Plain { address: connect_address(http), path: HEALTH_PATH });
        }
        let Some(web) = web else { return Ok(Self::Impossible) };
        let Ok((_, Authority { host, .. })) = web.published(file) else {
            return Ok(Self::Impossible);
        };
        let address = web.https_addresses().first().copied().map(connect_address);
        let address = address.ok_or_else(|| file.invalid("listen.https", "expected an address"))?;
        let dialer = Dialer::new(
            HashMap::from([(host.clone(), vec![address.ip()])]),
            Arc::new(SystemLookup),
        );
        let client = Client::new(dialer, outbound.tls(file)?, PoolLimits::default());
        let url = Url::new(Authority { host, port: address.port() }, HEALTH_PATH);
        let url = url.map_err(|error| Error::Failed(error.to_string()))?;
        let must_be_trusted = acme.is_some_and(|acme| acme.directory.is_none());
        Ok(Self::Https { client: client.into(), url, must_be_trusted })
    }

    /// Asks once. Returns the verdict for the user, or the reason why the daemon is not ready.
    pub(super) async fn ask(&self) -> Result<&'static str, String> {
        let (client, url, must_be_trusted) = match self {
            Self::Impossible => return Ok("it has started. Set listen.admin to have it checked"),
            &Self::Plain { address, path } => {
                let outcome = run_blocking(move || health::ask(address, path)).await;
                return outcome.map(|_| "yes").map_err(|error| error.to_string());
            }
            Self::Https { client, url, must_be_trusted } => (client, url, *must_be_trusted),
        };
        match client.connect(&url.authority).await {
            Ok(_) => {}
            Err(ConnectError::Other(FetchError::Certificate)) if !must_be_trusted => {
                return Ok("it answers, but this machine does not trust its certificate");
            }
            Err(ConnectError::Other(FetchError::Tls | FetchError::Certificate)) => {
                return Err(format!("it has no certificate yet for {}", url.authority.host));
            }
            Err(error) => return Err(error.to_string()),
        }
        let response = client.fetch(&Fetch::get(url.clone())).await;
        let response = response.map_err(|error| error.to_string())?;
        match response.status().is_success() {
            true => Ok("yes"),
            false => {
                Err(String::from_utf8_lossy(response.body()).trim().escape_debug().to_string())
            }
        }
    }
}
