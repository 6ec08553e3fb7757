//! What the installer needs from an operating system.

use std::net::{IpAddr, SocketAddr};

use odoh_daemon::Error;
use odoh_wire::DNS_PORT;

use super::bypass::Bypass;
use super::journal::Change;

pub(super) trait Platform {
    fn start(&self) -> Vec<Change>;
    fn point_at(&self, client: SocketAddr) -> Result<Vec<Change>, Error>;
    fn is_running(&self) -> bool;
    /// Those that the system's settings name beside the client.
    fn other_resolvers(&self, client: SocketAddr) -> Vec<String>;
    fn bypasses(&self, _client: SocketAddr) -> Vec<Bypass> {
        Vec::new()
    }
    fn log_command(&self) -> &'static str;
}

pub(super) fn on_port_53(client: SocketAddr) -> Result<IpAddr, Error> {
    let problem = || {
        Error::Failed(format!("this system can ask only port 53, and the client is on {client}"))
    };
    (client.port() == DNS_PORT).then_some(client.ip()).ok_or_else(problem)
}
