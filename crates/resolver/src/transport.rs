//! The interface through which the resolver reaches name servers.

use std::io;
use std::net::{IpAddr, SocketAddr};

use futures_util::future::BoxFuture;
use odoh_wire::Message;

/// The transport protocol of a query.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    /// DNS over UDP, which is tried first.
    Udp,
    /// DNS over TCP, which is used after a truncated reply.
    Tcp,
}

/// A way to exchange messages with name servers. [`Sockets`](crate::Sockets) is the real network,
/// and tests supply a simulated one.
pub trait Transport: Send + Sync {
    /// Sends one query and waits for the message that [replies to](Message::replies_to) it.
    ///
    /// There is no time-out. The caller cancels the exchange by dropping the future. A garbled
    /// reply is an error of the kind [`InvalidData`](io::ErrorKind::InvalidData).
    fn exchange<'a>(
        &'a self,
        server: SocketAddr,
        protocol: Protocol,
        query: &'a Message,
    ) -> BoxFuture<'a, io::Result<Message>>;

    /// Returns the local address from which a query to `server` would be sent, if that is known.
    /// When it changes, the resolver stops using the server's DNS cookie.
    fn source_address(&self, _server: SocketAddr) -> Option<IpAddr> {
        None
    }
}
