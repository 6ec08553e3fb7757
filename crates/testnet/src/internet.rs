//! A simulated DNS hierarchy: zones on servers, from a root down, with a log of every query.

use std::collections::HashMap;
use std::future::pending;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use odoh_resolver::{Clock, Protocol, Settings, SystemClock, Transport};
use odoh_wire::{Edns, Flags, MAX_MESSAGE_SIZE, Message, Name, Question, Record, Rtype};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{Denial, Zone, authority, name};

/// The first server's address. Servers are numbered from the benchmarking range (RFC 2544), which
/// is not routed on the Internet.
const FIRST_SERVER: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 1);

/// A function that turns the correct reply into the one to send, or into `None` to send nothing.
type Tampering = Arc<dyn Fn(&Sent, Message) -> Option<Message> + Send + Sync>;

/// A query that was sent on the simulated network, whether or not a server exists at its address.
#[derive(Clone)]
pub struct Sent {
    /// The destination address.
    pub server: IpAddr,
    /// The protocol that carried the query.
    pub protocol: Protocol,
    /// The query's question.
    pub question: Question,
    /// The whole query message.
    pub query: Message,
}

#[derive(Default)]
struct Server {
    zones: Vec<Name>,
    tampering: Option<Tampering>,
    delay: Duration,
}

#[derive(Default)]
struct State {
    zones: HashMap<Name, Zone>,
    servers: HashMap<IpAddr, Server>,
    first_servers: HashMap<Name, IpAddr>,
    sent: Vec<Sent>,
    /// If set, the address of the one server that hosts every zone.
    only_server: Option<IpAddr>,
}

/// A simulated network of authoritative name servers.
///
/// As a [`Transport`] it opens no socket, and a query to an address without a server gets no reply.
/// As a [`Clock`] it follows tokio's clock, so advancing that also ages signatures.
pub struct Internet {
    state: Mutex<State>,
    started: Instant,
    started_unix_time: u64,
}

impl Internet {
    /// Creates a network with a signed root and a signed `example.` zone, each on its own server.
    pub fn new() -> Arc<Self> {
        Self::with(State::default())
    }

    /// Creates a network like [`Internet::new`], but with every zone on one server at `address`.
    pub fn at(address: IpAddr) -> Arc<Self> {
        Self::with(State { only_server: Some(address), ..State::default() })
    }

    fn with(state: State) -> Arc<Self> {
        let internet = Arc::new(Self {
            state: state.into(),
            started: Instant::now(),
            started_unix_time: SystemClock.unix_time(),
        });
        internet.add(Zone::new(".", "").signed(Denial::Nsec));
        internet.add(Zone::new("example", "").signed(Denial::Nsec));
        internet
    }

    /// Hosts a zone on a server, and delegates to it from its parent with glue and DS records.
    /// Returns the server's address.
    pub fn add(&self, zone: Zone) -> IpAddr {
        let apex = zone.apex.clone();
        let ds: Vec<_> = zone.keys.iter().map(|key| key.ds(&apex)).collect();
        let address = self.host(zone);
        self.delegate(&apex, b"ns", address);
        self.edit_parent(&apex, |parent| parent.extend(ds));
        address
    }

    /// Hosts a zone on a server without delegating to it. Returns the server's address.
    pub fn host(&self, zone: Zone) -> IpAddr {
        let apex = zone.apex.clone();
        let address = self.new_server();
        self.serve_from(&apex.to_string(), address);
        let mut state = self.state.lock();
        state.first_servers.insert(apex.clone(), address);
        state.zones.insert(apex, zone);
        address
    }

    /// Adds another server to a zone and its delegation. Returns the server's address.
    pub fn add_server(&self, zone: &str) -> IpAddr {
        let address = self.new_server();
        self.serve_from(zone, address);
        let label = format!("ns{}", self.state.lock().servers.len());
        self.delegate(&name(zone), label.as_bytes(), address);
        address
    }

    /// Makes the server at `address` answer for a zone, creating the server if necessary.
    pub fn serve_from(&self, zone: &str, address: IpAddr) {
        self.state.lock().servers.entry(address).or_default().zones.push(name(zone));
    }

    fn new_server(&self) -> IpAddr {
        let state = self.state.lock();
        state.only_server.unwrap_or(
            Ipv4Addr::from_bits(FIRST_SERVER.to_bits() + state.servers.len() as u32).into(),
        )
    }

    /// Adds an NS record for `label.apex`, and its address, to both the zone and its parent.
    fn delegate(&self, apex: &Name, label: &[u8], address: IpAddr) {
        let server = apex.child(label).expect("a short apex");
        let ns = Record::new(apex.clone(), Rtype::NS, 3_600, server.wire());
        let records = [ns, Record::address(server, 3_600, address)];
        self.edit(&apex.to_string(), |zone| zone.extend(records.clone()));
        self.edit_parent(apex, |parent| parent.extend(records));
    }

    fn edit_parent(&self, apex: &Name, edit: impl FnOnce(&mut Zone)) {
        let parent =
            apex.ancestors().skip(1).find(|above| self.state.lock().zones.contains_key(above));
        if let Some(parent) = parent {
            self.edit(&parent.to_string(), edit);
        }
    }

    /// Runs `edit` on the zone whose apex is `zone`. Changes apply from the next query.
    pub fn edit<T>(&self, zone: &str, edit: impl FnOnce(&mut Zone) -> T) -> T {
        edit(self.state.lock().zones.get_mut(&name(zone)).expect("a zone that was added"))
    }

    /// Returns the address of a zone's first server.
    pub fn server_of(&self, zone: &str) -> IpAddr {
        self.state.lock().first_servers[&name(zone)]
    }

    pub(crate) fn addresses(&self) -> Vec<IpAddr> {
        self.state.lock().servers.keys().copied().collect()
    }

    /// Passes each of a server's replies through `tampering`, which replaces any earlier function.
    /// If it returns `None`, no reply is sent.
    pub fn tamper(
        &self,
        server: IpAddr,
        tampering: impl Fn(&Sent, Message) -> Option<Message> + Send + Sync + 'static,
    ) {
        self.state.lock().servers.entry(server).or_default().tampering = Some(Arc::new(tampering));
    }

    /// Makes a server drop every query.
    pub fn silence(&self, server: IpAddr) {
        self.tamper(server, |_, _| None);
    }

    /// Makes a server reply normally again after [`Internet::tamper`] or [`Internet::silence`].
    pub fn restore(&self, server: IpAddr) {
        self.tamper(server, |_, reply| Some(reply));
    }

    /// Delays each of a server's replies.
    pub fn delay(&self, server: IpAddr, delay: Duration) {
        self.state.lock().servers.entry(server).or_default().delay = delay;
    }

    /// Returns the queries sent since the previous call.
    pub fn take_sent(&self) -> Vec<Sent> {
        std::mem::take(&mut self.state.lock().sent)
    }

    /// Returns a zone's untampered reply to the question `NAME [TYPE]`, with DNSSEC records.
    pub fn honest_reply(&self, zone: &str, question: &str) -> Message {
        let query =
            Message::query(0, Flags::NONE, crate::question(question), Some(Edns::new(true)));
        self.edit(zone, |zone| authority::reply([&*zone].into_iter(), &query, self.unix_time()))
    }

    /// Returns a zone's DS records, for use as a trust anchor.
    pub fn anchor(&self, zone: &str) -> Vec<Record> {
        self.edit(zone, |zone| zone.keys.iter().map(|key| key.ds(&zone.apex)).collect())
    }

    /// Returns resolver settings with this network's root hints and trust anchor.
    pub fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        settings.root_hints = vec![self.server_of(".")];
        settings.trust_anchors = self.anchor(".");
        // The servers' addresses count as private.
        settings.addresses.private = true;
        settings
    }

    /// Logs a query and returns the server's encoded reply, or `None` if it sends none.
    pub(crate) async fn respond(
        &self,
        server: IpAddr,
        protocol: Protocol,
        query: &Message,
    ) -> Option<Vec<u8>> {
        let sent =
            Sent { server, protocol, question: query.question.clone()?, query: query.clone() };
        let (honest, tampering, delay) = {
            let mut state = self.state.lock();
            state.sent.push(sent.clone());
            let server = state.servers.get(&server)?;
            let zones = server.zones.iter().map(|apex| &state.zones[apex]);
            let honest = authority::reply(zones, query, self.unix_time());
            (honest, server.tampering.clone(), server.delay)
        };
        let reply = match tampering {
            Some(tampering) => tampering(&sent, honest)?,
            None => honest,
        };
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        let udp_limit = query.edns.as_ref().map_or(512, |edns| edns.udp_size.max(512).into());
        Some(reply.encode(if protocol == Protocol::Udp { udp_limit } else { MAX_MESSAGE_SIZE }))
    }
}

impl Transport for Internet {
    fn exchange<'a>(
        &'a self,
        server: SocketAddr,
        protocol: Protocol,
        query: &'a Message,
    ) -> BoxFuture<'a, io::Result<Message>> {
        Box::pin(async move {
            let bytes = self.respond(server.ip(), protocol, query).await;
            match bytes.and_then(|bytes| Message::decode_reply(&bytes, query)) {
                Some(reply) => reply.map_err(|e| io::Error::new(io::ErrorKind::InvalidData, e)),
                None => pending().await,
            }
        })
    }
}

impl Clock for Internet {
    fn unix_time(&self) -> u64 {
        self.started_unix_time + self.started.elapsed().as_secs()
    }
}
