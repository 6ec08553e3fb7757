//! How the resolver reaches name servers.

use std::io;
use std::net::SocketAddr;

use futures_util::future::BoxFuture;
use odoh_wire::Message;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Udp,
    Tcp,
}

pub trait Transport: Send + Sync {
    /// Sends one query and waits for the message that [replies to](Message::replies_to) it, for
    /// ever if need be. The caller gives up by dropping the future.
    fn exchange<'a>(
        &'a self,
        server: SocketAddr,
        protocol: Protocol,
        query: &'a Message,
    ) -> BoxFuture<'a, io::Result<Message>>;
}
