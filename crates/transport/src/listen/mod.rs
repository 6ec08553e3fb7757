//! Binds listening sockets, or takes them over from the service manager.

mod activation;
mod address;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream, UdpSocket};

#[allow(deprecated)]
pub use crate::deprecated::local_way_to;
pub use activation::{inherit, unclaimed};
pub use address::ListenAddress;

/// How many connections the kernel queues for `accept`. Linux caps the number at `somaxconn`.
const BACKLOG: i32 = 4096;

/// The pause after a failed `accept`. The usual cause is that file descriptors have run out, and
/// retrying at once would spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// How many ports to try when port 0 is requested for both UDP and TCP. The port that the kernel
/// picks for UDP may be in use for TCP.
const ANY_PORT_TRIES: usize = 16;

/// The addresses that may be bound before an interface has them.
static MAY_COME_LATER: Mutex<Vec<SocketAddr>> = Mutex::new(Vec::new());

/// Lets listeners bind `address` before an interface has it, where the system can do that. They
/// then serve it as soon as it appears.
pub fn allow_before_it_is_up(address: SocketAddr) {
    let mut allowed = MAY_COME_LATER.lock();
    if !allowed.contains(&address) {
        allowed.push(address);
    }
}

/// A listener could not be bound. For common causes, the message tells the user what to do.
#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {source}{}", advice(.source.kind(), .address.port()))]
pub struct BindError {
    /// The address that was requested.
    pub address: SocketAddr,
    /// The operating system's error.
    pub source: io::Error,
}

/// Returns a line that tells the user how to fix a failed bind on this system, or an empty string.
fn advice(problem: ErrorKind, port: u16) -> String {
    let linux = cfg!(target_os = "linux");
    let macos = cfg!(target_os = "macos");
    let fix = match problem {
        ErrorKind::AddrInUse if linux && port == 53 => {
            "`sudo ss -lnptu sport = :53` shows which program has it. For dnsmasq, set \
             `bind-interfaces`. systemd-resolved is in the way only of 0.0.0.0 and 127.0.0.53"
                .into()
        }
        ErrorKind::AddrInUse if linux => {
            format!("`sudo ss -lnptu sport = :{port}` shows which program has it")
        }
        ErrorKind::AddrInUse if macos => {
            format!("`sudo lsof -nP -i :{port}` shows which program has it")
        }
        ErrorKind::AddrInUse => format!("`netstat -abno` shows which program has port {port}"),
        ErrorKind::PermissionDenied if linux => {
            "This port needs root, or `sudo setcap cap_net_bind_service=+ep` on this program".into()
        }
        ErrorKind::PermissionDenied if macos => "This port needs `sudo`".into(),
        ErrorKind::PermissionDenied => "This port needs an administrator's rights".into(),
        _ => return String::new(),
    };
    format!("\n{fix}. Or choose another address under [listen].")
}

/// Returns `port` on the address `v4`, and also on `v6` if this machine has IPv6.
pub fn both_families(v4: Ipv4Addr, v6: Ipv6Addr, port: u16) -> Vec<SocketAddr> {
    let has_ipv6 = std::net::UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok();
    let mut addresses = vec![SocketAddr::from((v4, port))];
    if has_ipv6 {
        addresses.push(SocketAddr::from((v6, port)));
    }
    addresses
}

/// Returns the address at which a program on this machine can connect to `listener`. A wildcard
/// address becomes the loopback address of the same family.
pub fn connect_address(listener: SocketAddr) -> SocketAddr {
    match listener.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, listener.port()).into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, listener.port()).into(),
        _ => listener,
    }
}

/// Returns a non-blocking socket that is bound to `address`: an inherited one if possible.
fn bind(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    if let Some(inherited) = activation::claim(address, kind) {
        return inherited;
    }
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        // On Linux, `[::]` takes the IPv4 port too by default, so `0.0.0.0` could not be bound
        // beside it.
        socket.set_only_v6(true)?;
    }
    // With `SO_REUSEADDR`, a restart need not wait for old connections to time out. On Windows the
    // option would instead let two sockets share the port.
    socket.set_reuse_address(cfg!(unix) && kind == Type::STREAM)?;
    socket.set_nonblocking(true)?;
    match socket.bind(&address.into()) {
        #[cfg(target_os = "linux")]
        Err(error)
            if error.kind() == ErrorKind::AddrNotAvailable
                && MAY_COME_LATER.lock().contains(&address) =>
        {
            bind_in_advance(&socket, address)?;
        }
        outcome => outcome?,
    }
    Ok(socket)
}

#[cfg(target_os = "linux")]
fn bind_in_advance(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    match address {
        SocketAddr::V4(_) => socket.set_freebind_v4(true)?,
        SocketAddr::V6(_) => socket.set_freebind_v6(true)?,
    }
    socket.bind(&address.into())?;
    let protocol = if socket.r#type()? == Type::STREAM { "TCP" } else { "UDP" };
    tracing::warn!("no interface has {address} yet: it is served over {protocol} once it appears");
    Ok(())
}

/// Listens for TCP on `address`. Also returns the bound address, which differs if port 0 was
/// requested.
pub fn tcp(address: SocketAddr) -> Result<(TcpListener, SocketAddr), BindError> {
    let listen = || {
        let socket = bind(address, Type::STREAM)?;
        socket.listen(BACKLOG)?;
        let listener = TcpListener::from_std(socket.into())?;
        let bound = listener.local_addr()?;
        Ok((listener, bound))
    };
    listen().map_err(|source| BindError { address, source })
}

/// Binds a UDP socket to `address`. Also returns the bound address, which differs if port 0 was
/// requested.
pub fn udp(address: SocketAddr) -> Result<(UdpSocket, SocketAddr), BindError> {
    let open = || {
        let socket = UdpSocket::from_std(bind(address, Type::DGRAM)?.into())?;
        let bound = socket.local_addr()?;
        Ok((socket, bound))
    };
    open().map_err(|source| BindError { address, source })
}

/// Binds UDP and TCP to the same port, and also returns the bound address.
///
/// UDP is bound first, so a program that finds the TCP port open can rely on both.
pub fn udp_and_tcp(address: SocketAddr) -> Result<(UdpSocket, TcpListener, SocketAddr), BindError> {
    let mut tries = if address.port() == 0 { ANY_PORT_TRIES } else { 1 };
    loop {
        let (socket, bound) = udp(address)?;
        tries -= 1;
        match tcp(bound) {
            Ok((listener, _)) => return Ok((socket, listener, bound)),
            Err(error) if tries > 0 && error.source.kind() == ErrorKind::AddrInUse => {}
            Err(error) => return Err(error),
        }
    }
}

/// Waits for the next connection, and sets `TCP_NODELAY` on it.
///
/// Errors from `accept` are temporary, so this function logs the first one and keeps trying.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    let mut reported = false;
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let _ = stream.set_nodelay(true);
                return (stream, peer);
            }
            // One peer gave up while it was queued, which is no reason to pause.
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                if !reported {
                    reported = true;
                    tracing::warn!("cannot accept connections for now: {error}");
                }
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}
