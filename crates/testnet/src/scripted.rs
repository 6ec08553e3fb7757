//! A mock recursive resolver on loopback.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use odoh_resolver::{read_framed, write_framed};
use odoh_transport::{Tasks, listen};
use odoh_wire::{Flags, MAX_MESSAGE_SIZE, Message, Record};
use parking_lot::Mutex;

type Script = Box<dyn Fn(Message) -> Option<Message> + Send>;

struct Shared {
    script: Script,
    seen: Vec<Message>,
}

/// A mock resolver that replies as a test's script says, and records the queries. It serves UDP and
/// TCP until it is dropped.
pub struct ScriptedResolver {
    /// The address that the resolver listens on, for both UDP and TCP.
    pub address: SocketAddr,
    shared: Arc<Mutex<Shared>>,
    tasks: Tasks,
}

impl ScriptedResolver {
    /// Starts a resolver that answers every query with `address`, the AD bit and a TTL of 300.
    pub fn answering(address: &str) -> Self {
        let address = address.parse().expect("an address");
        Self::start(move |reply| {
            let record = Record::address(reply.question.clone()?.name, 300, address);
            Some(Message { flags: reply.flags | Flags::AD, answer: vec![record], ..reply })
        })
    }

    /// Starts a resolver that passes an empty reply to `script` to fill in. If the script returns
    /// `None`, the query is not answered.
    pub fn start(script: impl Fn(Message) -> Option<Message> + Send + 'static) -> Self {
        let (socket, listener, address) =
            listen::udp_and_tcp((Ipv4Addr::LOCALHOST, 0).into()).expect("a free port");
        let shared = Arc::new(Mutex::new(Shared { script: Box::new(script), seen: Vec::new() }));
        let tasks = Tasks::default();
        let over_udp = shared.clone();
        let over_tcp = shared.clone();
        tasks.spawn(async move {
            let mut buffer = [0; 512];
            while let Ok((length, peer)) = socket.recv_from(&mut buffer).await {
                let reply = over_udp.lock().respond(&buffer[..length], 512);
                let _ = socket.send_to(&reply, peer).await;
            }
        });
        tasks.spawn(async move {
            loop {
                let (mut stream, _) = listen::accept(&listener).await;
                let query = read_framed(&mut stream).await.unwrap_or_default();
                let reply = over_tcp.lock().respond(&query, MAX_MESSAGE_SIZE);
                let _ = write_framed(&mut stream, &reply).await;
            }
        });
        Self { address, shared, tasks }
    }

    /// Returns the queries received since the previous call.
    pub fn take_seen(&self) -> Vec<Message> {
        std::mem::take(&mut self.shared.lock().seen)
    }
}

impl Shared {
    /// Returns the encoded reply. If there is none, it returns an empty packet, which clients do
    /// not accept as a reply.
    fn respond(&mut self, packet: &[u8], limit: usize) -> Vec<u8> {
        let Ok(query) = Message::decode(packet) else { return Vec::new() };
        self.seen.push(query.clone());
        let reply = (self.script)(Message { flags: query.flags | Flags::QR | Flags::RA, ..query });
        reply.map(|reply| reply.encode(limit)).unwrap_or_default()
    }
}

impl Drop for ScriptedResolver {
    fn drop(&mut self) {
        self.tasks.cancel();
    }
}
