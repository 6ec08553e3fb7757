//! What the installer needs from an operating system.

use std::net::{IpAddr, SocketAddr};

use odoh_daemon::Error;
use odoh_daemon::install::{Change, Program};
use odoh_wire::DNS_PORT;

use super::bypass::Bypass;

/// The client, as the installer knows it.
pub(super) const CLIENT: Program =
    Program { role: "client", unit_text: include_str!("../../odoh-client.service") };

/// An operating system's way to run a service and to choose its resolver.
pub(super) trait Platform {
    /// Plans the changes that install the service and start it.
    fn start(&self) -> Vec<Change>;
    /// Plans the changes that make the system send its queries to `client`.
    fn point_at(&self, client: SocketAddr) -> Result<Vec<Change>, Error>;
    /// Returns a further address that `point_at` makes the system ask, if it needs one.
    fn second_address(&self, _client: SocketAddr) -> Option<SocketAddr> {
        None
    }
    /// Whether the service manager says that the service is running.
    fn is_running(&self) -> bool;
    /// Returns the resolvers other than `client` that the system's settings name.
    fn other_resolvers(&self, client: SocketAddr) -> Vec<String>;
    /// Returns the ways in which the system would send names past `client`.
    fn bypasses(&self, _client: SocketAddr) -> Vec<Bypass> {
        Vec::new()
    }
    /// Returns the shell command that shows the service's log.
    fn log_command(&self) -> String;
}

/// Returns the client's IP address for a setting that takes no port. Fails unless the port is 53.
pub(super) fn on_port_53(client: SocketAddr) -> Result<IpAddr, Error> {
    let problem = || {
        let advice = "With --no-system-dns, the service is installed alone";
        Error::Failed(format!(
            "this system can ask only port 53, and the client is on {client}. {advice}"
        ))
    };
    (client.port() == DNS_PORT).then_some(client.ip()).ok_or_else(problem)
}
