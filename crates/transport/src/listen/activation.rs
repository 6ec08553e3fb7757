//! Socket activation: sockets that the process inherited from its service manager.

use std::io;
use std::net::{Ipv6Addr, SocketAddr};

use parking_lot::Mutex;
use socket2::{Socket, Type};

/// The sockets that the process was started with.
static INHERITED: Mutex<Vec<InheritedSocket>> = Mutex::new(Vec::new());

struct InheritedSocket {
    socket: Socket,
    /// Whether a listener uses the socket.
    is_claimed: bool,
}

impl InheritedSocket {
    fn address(&self) -> Option<SocketAddr> {
        self.socket.local_addr().ok()?.as_socket()
    }

    /// Returns whether this socket can stand in for a new one of `kind` that is bound to `address`.
    fn serves(&self, address: SocketAddr, kind: Type) -> bool {
        let Some(bound) = self.address() else { return false };
        // systemd's `ListenStream=443` makes one dual-stack socket, which serves both `0.0.0.0` and
        // `[::]`.
        let is_dual_stack =
            bound.ip() == Ipv6Addr::UNSPECIFIED && self.socket.only_v6().is_ok_and(|only| !only);
        let ip_matches =
            bound.ip() == address.ip() || (is_dual_stack && address.ip().is_unspecified());
        ip_matches
            && bound.port() == address.port()
            && self.socket.r#type().is_ok_and(|own| own == kind)
    }
}

/// Registers an inherited socket. A later listener with the same address and socket type uses it
/// instead of binding a new one.
pub fn inherit(socket: Socket) {
    INHERITED.lock().push(InheritedSocket { socket, is_claimed: false });
}

/// Releases all inherited sockets, and returns the addresses of those that no listener uses.
/// Listeners hold duplicates, so they keep working.
pub fn unclaimed() -> Vec<SocketAddr> {
    let all = std::mem::take(&mut *INHERITED.lock());
    all.iter().filter(|entry| !entry.is_claimed).filter_map(InheritedSocket::address).collect()
}

/// Returns a non-blocking duplicate of the inherited socket that serves `address`, if there is one.
pub(super) fn claim(address: SocketAddr, kind: Type) -> Option<io::Result<Socket>> {
    let mut inherited = INHERITED.lock();
    let entry = inherited.iter_mut().find(|entry| entry.serves(address, kind))?;
    entry.is_claimed = true;
    Some(entry.socket.set_nonblocking(true).and_then(|()| entry.socket.try_clone()))
}
