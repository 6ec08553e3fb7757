//! Plain DNS, over UDP and TCP.

mod tcp;
mod udp;

use std::net::SocketAddr;
use std::sync::Arc;

use odoh_daemon::{Error, Running};
use odoh_transport::listen;

use crate::{Service, Upstream};

/// Serves on each address until the daemon stops.
pub fn serve_dns<U: Upstream>(
    service: &Arc<Service<U>>,
    addresses: &[SocketAddr],
    running: &mut Running,
) -> Result<(), Error> {
    for &address in addresses {
        let (socket, listener, bound) = listen::udp_and_tcp(address)?;
        let tasks = running.tasks();
        tasks.spawn(udp::serve(service.clone(), udp::Socket::new(socket)?, tasks.clone()));
        tasks.spawn(tcp::serve(service.clone(), listener, tasks.clone()));
        running.listeners.dns.push(bound);
    }
    Ok(())
}
