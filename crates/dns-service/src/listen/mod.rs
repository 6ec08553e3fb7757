//! Plain DNS, over UDP and TCP.

mod tcp;
mod udp;

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;

use odoh_daemon::{Error, Running};
use odoh_transport::listen::{self, BindError};
use tokio::net::{TcpListener, UdpSocket};

use crate::{Service, Upstream};

/// With port 0, the port that TCP was given may be taken for UDP.
const ANY_PORT_TRIES: usize = 16;

/// Serves on each address until the daemon stops.
pub fn serve_dns<U: Upstream>(
    service: &Arc<Service<U>>,
    addresses: &[SocketAddr],
    running: &mut Running,
) -> Result<(), Error> {
    for &address in addresses {
        let (socket, listener, bound) = bind(address)?;
        let tasks = running.tasks();
        tasks.spawn(udp::serve(service.clone(), udp::Socket::new(socket)?, tasks.clone()));
        tasks.spawn(tcp::serve(service.clone(), listener, tasks.clone()));
        running.listeners.dns.push(bound);
    }
    Ok(())
}

fn bind(address: SocketAddr) -> Result<(UdpSocket, TcpListener, SocketAddr), BindError> {
    let mut tries = if address.port() == 0 { ANY_PORT_TRIES } else { 1 };
    loop {
        let (listener, bound) = listen::tcp(address)?;
        tries -= 1;
        match listen::udp(bound) {
            Err(error) if tries > 0 && error.source.kind() == ErrorKind::AddrInUse => {}
            socket => return Ok((socket?, listener, bound)),
        }
    }
}
