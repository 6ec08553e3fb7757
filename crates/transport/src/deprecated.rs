//! Released names of items that have been renamed.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpStream;

use crate::Authority;
use crate::client::Client;
use crate::server::{AdmittedConnection, Permit, Refusal, Server};

/// The former name of [`AdmittedConnection`].
#[deprecated(note = "use `AdmittedConnection`")]
pub type Guest = AdmittedConnection;

/// The former name of [`connect_address`](crate::listen::connect_address).
#[deprecated(note = "use `connect_address`")]
pub fn local_way_to(listener: SocketAddr) -> SocketAddr {
    crate::listen::connect_address(listener)
}

impl Server {
    /// The former name of [`admit_connection`](Self::admit_connection).
    #[deprecated(note = "use `admit_connection`")]
    pub fn seat(self: &Arc<Self>, peer: SocketAddr) -> Option<AdmittedConnection> {
        self.admit_connection(peer)
    }

    /// The former name of [`admit_stream`](Self::admit_stream).
    #[deprecated(note = "use `admit_stream`")]
    pub async fn seat_stream(
        self: &Arc<Self>,
        stream: &mut TcpStream,
        peer: SocketAddr,
    ) -> Option<AdmittedConnection> {
        self.admit_stream(stream, peer).await
    }
}

impl AdmittedConnection {
    /// The former name of [`reserve_response`](Self::reserve_response).
    #[deprecated(note = "use `reserve_response`")]
    pub fn hold(&self, permit: &mut Permit, bytes: usize) -> Result<(), Refusal> {
        self.reserve_response(permit, bytes)
    }
}

impl Client {
    /// The former name of [`has_pool_for`](Self::has_pool_for).
    #[deprecated(note = "use `has_pool_for`")]
    pub fn knows(&self, server: &Authority) -> bool {
        self.has_pool_for(server)
    }
}
