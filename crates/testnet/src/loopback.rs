//! Serves the test network's zones from real sockets.
//!
//! Glue cannot carry a port, and binding port 53 needs privileges. So each server listens on a free
//! port of 127.0.0.1, and the transport maps the server's simulated address to that port.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use odoh_formats::AddressClass;
use odoh_resolver::{Protocol, Sockets, Transport, read_framed, write_framed};
use odoh_transport::{Tasks, listen};
use odoh_wire::Message;
use tokio::net::{TcpListener, UdpSocket};

use crate::Internet;

/// The servers of an [`Internet`] on real sockets, and a [`Transport`] that reaches them. The
/// servers stop when this is dropped.
pub struct Loopback {
    servers: HashMap<IpAddr, SocketAddr>,
    sockets: Sockets,
    reaches_internet: bool,
    tasks: Tasks,
}

impl Loopback {
    /// Starts the servers that `internet` has now. Every other address is unreachable.
    pub fn start(internet: &Arc<Internet>) -> io::Result<Self> {
        Self::start_on(internet, |_| (Ipv4Addr::LOCALHOST, 0).into())
    }

    /// Starts the servers like [`Loopback::start`], binding each to the socket address that
    /// `socket_for` returns for its simulated address.
    pub fn start_on(
        internet: &Arc<Internet>,
        socket_for: impl Fn(IpAddr) -> SocketAddr,
    ) -> io::Result<Self> {
        let mut servers = HashMap::new();
        let tasks = Tasks::default();
        for address in internet.addresses() {
            let (socket, listener, bound) =
                listen::udp_and_tcp(socket_for(address)).map_err(|error| error.source)?;
            tasks.spawn(serve_udp(internet.clone(), address, socket.into()));
            tasks.spawn(serve_tcp(internet.clone(), address, listener));
            servers.insert(address, bound);
        }
        Ok(Self { servers, sockets: Sockets::default(), reaches_internet: false, tasks })
    }

    /// Lets queries for public addresses go out to the real network.
    pub fn reaching_the_internet(mut self) -> Self {
        self.reaches_internet = true;
        self
    }

    /// Returns the real socket address of the server with a simulated address.
    pub fn socket_of(&self, server: IpAddr) -> SocketAddr {
        self.servers[&server]
    }
}

impl Drop for Loopback {
    fn drop(&mut self) {
        self.tasks.cancel();
    }
}

impl Transport for Loopback {
    fn exchange<'a>(
        &'a self,
        server: SocketAddr,
        protocol: Protocol,
        query: &'a Message,
    ) -> BoxFuture<'a, io::Result<Message>> {
        let may_leave =
            self.reaches_internet && AddressClass::of(server.ip()) == AddressClass::Public;
        match self.servers.get(&server.ip()).copied().or(may_leave.then_some(server)) {
            Some(server) => self.sockets.exchange(server, protocol, query),
            None => Box::pin(async { Err(io::ErrorKind::NetworkUnreachable.into()) }),
        }
    }
}

async fn serve_udp(internet: Arc<Internet>, server: IpAddr, socket: Arc<UdpSocket>) {
    let mut buffer = [0; 512];
    while let Ok((length, peer)) = socket.recv_from(&mut buffer).await {
        let Ok(query) = Message::decode(&buffer[..length]) else { continue };
        let internet = internet.clone();
        let socket = socket.clone();
        tokio::spawn(async move {
            let reply = internet.respond(server, Protocol::Udp, &query).await?;
            socket.send_to(&reply, peer).await.ok()
        });
    }
}

async fn serve_tcp(internet: Arc<Internet>, server: IpAddr, listener: TcpListener) {
    loop {
        let (mut stream, _) = listen::accept(&listener).await;
        let internet = internet.clone();
        tokio::spawn(async move {
            let query = Message::decode(&read_framed(&mut stream).await.ok()?).ok()?;
            let reply = internet.respond(server, Protocol::Tcp, &query).await?;
            write_framed(&mut stream, &reply).await.ok()
        });
    }
}
