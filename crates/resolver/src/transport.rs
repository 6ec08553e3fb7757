//! The interface through which the resolver reaches name servers.

use std::io;
use std::net::SocketAddr;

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
    /// There is no time-out. The caller cancels the exchange by dropping the future.
    fn exchange<'a>(
        &'a self,
        server: SocketAddr,
        protocol: Protocol,
        query: &'a Message,
    ) -> BoxFuture<'a, io::Result<Message>>;
}
