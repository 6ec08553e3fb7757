//! The `health` subcommand, for container images that have no shell and no curl.

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use odoh_transport::listen::connect_address;
use serde::Deserialize;

use crate::config::{ConfigError, ConfigFile};
use crate::control::request::{self, Response};
use crate::error::Error;

/// The time limit for connecting and for each read. The daemon is local, so this is generous.
const TIMEOUT: Duration = Duration::from_secs(3);

/// The one part of the configuration that is needed. Other keys are ignored, so the check works
/// without access to the files that they name.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Config {
    listen: Listen,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Listen {
    admin: Vec<SocketAddr>,
}

/// Returns the address at which this machine reaches the admin listener, if there is one.
pub(crate) fn admin_address(file: &ConfigFile) -> Result<Option<SocketAddr>, ConfigError> {
    Ok(file.parse::<Config>()?.listen.admin.first().copied().map(connect_address))
}

/// Requests `/healthz` or `/readyz` from the running daemon, and returns the body of a 200 response.
pub(super) fn check(file: &ConfigFile, must_be_ready: bool) -> Result<String, Error> {
    let address = admin_address(file)?.ok_or_else(|| {
        file.invalid("listen.admin", "expected an address to ask, such as [\"127.0.0.1:9090\"]")
    })?;
    ask(address, if must_be_ready { "/readyz" } else { "/healthz" })
}

/// Requests `path` without TLS, and returns the body of a 200 response.
pub(crate) fn ask(address: SocketAddr, path: &str) -> Result<String, Error> {
    match get(address, path) {
        Ok(Response { is_success: true, body }) => Ok(body),
        Ok(Response { body, .. }) => {
            Err(Error::Failed(format!("{address} is not ready: {}", body.trim().escape_debug())))
        }
        Err(error) => Err(Error::Failed(format!("{address} does not answer: {error}"))),
    }
}

fn get(address: SocketAddr, path: &str) -> io::Result<Response> {
    let stream = TcpStream::connect_timeout(&address, TIMEOUT)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    request::exchange(stream, "GET", path, "")
}
