//! DNS over real UDP and TCP sockets, and the length framing of DNS over streams.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use futures_util::future::BoxFuture;
use odoh_wire::{Flags, MAX_MESSAGE_SIZE, Message};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};

use crate::{Protocol, Transport};

/// The UDP source ports to choose from. The range is about twice Linux's ephemeral range, which
/// makes replies harder to forge (RFC 5452 §9.2). Nearly all assigned ports, which another program
/// on this host might need, lie below it.
const SOURCE_PORTS: RangeInclusive<u16> = 11_000..=u16::MAX;

/// UDP ports within [`SOURCE_PORTS`] that firewalls often block or servers often use: memcached,
/// Steam, traceroute, Tailscale and WireGuard.
const AVOIDED_PORTS: [u16; 5] = [11_211, 27_015, 33_434, 41_641, 51_820];

/// The number of random ports tried before the system is left to choose one. So many collisions
/// mean that the range is nearly full.
const BIND_TRIES: usize = 16;

/// The size of the receive buffer. It exceeds the EDNS size that we advertise, which some servers
/// ignore.
const UDP_BUFFER: usize = 4096;

/// The position of the flags in a message, after the ID.
const FLAGS_OFFSET: usize = 2;

/// The number of mismatched packets at which a query fails. Each may be a forger's guess at the ID.
const MAX_UNWANTED: usize = 100;

/// The [`Transport`] for the real network. Each query uses a new connected socket, and each UDP
/// query a random source port.
#[derive(Debug, Default)]
pub struct Sockets {
    unwanted: AtomicU64,
}

impl Sockets {
    /// Returns the number of packets that reached a query's socket but did not match the query.
    pub fn unwanted_replies(&self) -> u64 {
        self.unwanted.load(Relaxed)
    }

    async fn over_udp(&self, server: SocketAddr, query: &Message) -> io::Result<Message> {
        let socket = bind_random_port(server).await?;
        socket.connect(server).await?;
        // Send directly: a new socket's buffer has room, so there is no need to wait for tokio to
        // report it writable.
        SockRef::from(&socket).send(&query.encode(MAX_MESSAGE_SIZE))?;
        let mut packet = Vec::with_capacity(UDP_BUFFER);
        for _ in 0..MAX_UNWANTED {
            packet.clear();
            // Check the sender too (RFC 5452 §9.1): a packet from elsewhere may have been queued
            // before the socket was connected.
            let (_, sender) = socket.recv_buf_from(&mut packet).await?;
            // A reply that fills the buffer may have been cut off, and counts as truncated.
            if packet.len() == UDP_BUFFER {
                packet[FLAGS_OFFSET] |= Flags::TC.0.to_be_bytes()[0];
            }
            if sender == server
                && let Some(reply) = Message::decode_reply(&packet, query)
            {
                return reply.map_err(invalid);
            }
            self.unwanted.fetch_add(1, Relaxed);
        }
        Err(invalid("flooded with unwanted replies"))
    }

    async fn over_tcp(server: SocketAddr, query: &Message) -> io::Result<Message> {
        let mut stream = TcpStream::connect(server).await?;
        write_framed(&mut stream, &query.encode(MAX_MESSAGE_SIZE)).await?;
        let reply = Message::decode(&read_framed(&mut stream).await?).map_err(invalid)?;
        if reply.replies_to(query) { Ok(reply) } else { Err(invalid("not the reply asked for")) }
    }
}

impl Transport for Sockets {
    fn exchange<'a>(
        &'a self,
        server: SocketAddr,
        protocol: Protocol,
        query: &'a Message,
    ) -> BoxFuture<'a, io::Result<Message>> {
        match protocol {
            Protocol::Udp => Box::pin(self.over_udp(server, query)),
            Protocol::Tcp => Box::pin(Self::over_tcp(server, query)),
        }
    }

    fn source_address(&self, server: SocketAddr) -> Option<IpAddr> {
        // Connecting a UDP socket looks up the route, and sends nothing.
        let socket = std::net::UdpSocket::bind((any_address_for(server), 0)).ok()?;
        socket.connect(server).ok()?;
        Some(socket.local_addr().ok()?.ip())
    }
}

fn invalid(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}

fn any_address_for(server: SocketAddr) -> IpAddr {
    if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}

async fn bind_random_port(server: SocketAddr) -> io::Result<UdpSocket> {
    let any = any_address_for(server);
    let ports = (0..BIND_TRIES).map(|_| rand::random_range(SOURCE_PORTS));
    for port in ports.filter(|port| !AVOIDED_PORTS.contains(port)) {
        match UdpSocket::bind((any, port)).await {
            Err(e) if matches!(e.kind(), ErrorKind::AddrInUse | ErrorKind::PermissionDenied) => {}
            bound => return bound,
        }
    }
    UdpSocket::bind((any, 0)).await
}

/// Reads one length-prefixed DNS message from a stream (RFC 1035 §4.2.2).
///
/// The buffer grows as bytes arrive, so a peer cannot reserve memory by sending only a length.
pub async fn read_framed(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let length = stream.read_u16().await?;
    let mut message = Vec::new();
    let read = stream.take(length.into()).read_to_end(&mut message).await?;
    if read == usize::from(length) { Ok(message) } else { Err(ErrorKind::UnexpectedEof.into()) }
}

/// Writes one length-prefixed DNS message to a stream. The length and the message go in one write,
/// so that they can share a TCP segment (RFC 7766 §8).
pub async fn write_framed(out: &mut (impl AsyncWrite + Unpin), message: &[u8]) -> io::Result<()> {
    let length = u16::try_from(message.len()).map_err(invalid)?;
    out.write_all(&[&length.to_be_bytes(), message].concat()).await
}
