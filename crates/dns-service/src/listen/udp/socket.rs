//! A UDP socket that receives and sends many datagrams in one system call. A reply leaves from the
//! address that the query was sent to, even on a wildcard socket.

use std::io::{self, IoSliceMut};

use quinn_udp::{RecvMeta, Transmit, UdpSockRef, UdpSocketState};
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// The most datagrams that are read in one system call.
const BATCH: usize = 32;
/// The bytes of each receive buffer. The kernel may coalesce several datagrams from one sender
/// (GRO). Untouched pages cost no memory.
const BUFFER: usize = 64 << 10;
/// The socket's receive buffer: room for a burst of a few thousand queries, if the system allows
/// it.
const KERNEL_BUFFER: usize = 2 << 20;

pub(super) struct Socket {
    socket: UdpSocket,
    /// The state of `quinn-udp`, which sets socket options that some systems refuse. It is used
    /// only where it helps: for batches on Linux, and for the destination address on a wildcard
    /// socket.
    state: Option<UdpSocketState>,
    #[cfg(target_os = "linux")]
    is_wildcard: bool,
}

/// The datagrams of one receive call, in reusable buffers.
pub(super) struct Batch {
    buffers: Vec<u8>,
    origins: Box<[RecvMeta]>,
    count: usize,
}

impl Batch {
    pub(super) fn new() -> Self {
        Self {
            buffers: vec![0; BATCH * BUFFER],
            origins: [RecvMeta::default(); BATCH].into(),
            count: 0,
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.count == BATCH
    }

    pub(super) fn packets(&self) -> impl Iterator<Item = (RecvMeta, &[u8])> {
        self.buffers.chunks(BUFFER).zip(&self.origins[..self.count]).flat_map(|(buffer, origin)| {
            buffer[..origin.len.min(BUFFER)]
                .chunks(origin.stride.max(1))
                .map(|packet| (*origin, packet))
        })
    }
}

impl Socket {
    pub(super) fn new(socket: UdpSocket) -> io::Result<Self> {
        let is_wildcard = socket.local_addr()?.ip().is_unspecified();
        let state = (cfg!(target_os = "linux") || is_wildcard)
            .then(|| UdpSocketState::new(UdpSockRef::from(&socket)))
            .transpose()?;
        let _ = SockRef::from(&socket).set_recv_buffer_size(KERNEL_BUFFER);
        Ok(Self {
            socket,
            state,
            #[cfg(target_os = "linux")]
            is_wildcard,
        })
    }

    pub(super) async fn receive(&self, Batch { buffers, origins, count }: &mut Batch) {
        let received = match &self.state {
            Some(state) => {
                let mut buffers: Vec<_> = buffers.chunks_mut(BUFFER).map(IoSliceMut::new).collect();
                let receive = || state.recv(UdpSockRef::from(&self.socket), &mut buffers, origins);
                self.socket.async_io(Interest::READABLE, receive).await
            }
            None => self.socket.recv_from(&mut buffers[..BUFFER]).await.map(|(len, addr)| {
                origins[0] = RecvMeta { addr, len, stride: len, ..RecvMeta::default() };
                1
            }),
        };
        // A receive error reports on an earlier datagram, such as by ICMP, and can be ignored.
        *count = received.unwrap_or(0);
    }

    /// Sends a reply, or drops it if the socket is not ready. UDP clients retry.
    pub(super) fn reply(&self, origin: &RecvMeta, contents: &[u8]) {
        let destination = origin.addr;
        let transmit = Transmit {
            destination,
            ecn: None,
            contents,
            segment_size: None,
            src_ip: origin.dst_ip,
        };
        let _ = match &self.state {
            Some(state) => state.try_send(UdpSockRef::from(&self.socket), &transmit),
            None => SockRef::from(&self.socket).send_to(contents, &destination.into()).map(drop),
        };
    }

    pub(super) fn reply_to_all(&self, replies: &[(RecvMeta, Vec<u8>)]) {
        let rest = replies.iter().skip(self.send_batch(replies));
        rest.for_each(|(origin, reply)| self.reply(origin, reply));
    }

    /// Sends replies with one `sendmmsg`, and returns how many were sent. A wildcard socket sends
    /// none this way, because `rustix` cannot set the source address.
    #[cfg(target_os = "linux")]
    fn send_batch(&self, replies: &[(RecvMeta, Vec<u8>)]) -> usize {
        use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, SocketAddrAny, sendmmsg};

        if self.is_wildcard || replies.len() < 2 {
            return 0;
        }
        let mut parts: Vec<_> = replies
            .iter()
            .map(|(origin, reply)| {
                (
                    SocketAddrAny::from(origin.addr),
                    [io::IoSlice::new(reply)],
                    SendAncillaryBuffer::default(),
                )
            })
            .collect();
        let mut headers: Vec<_> = parts
            .iter_mut()
            .map(|(to, reply, none)| MMsgHdr::new_with_addr(to, reply, none))
            .collect();
        sendmmsg(&self.socket, &mut headers, SendFlags::empty()).unwrap_or(0)
    }

    #[cfg(not(target_os = "linux"))]
    fn send_batch(&self, _: &[(RecvMeta, Vec<u8>)]) -> usize {
        0
    }
}
