//! A connection and its requests, as the rules see them, whichever protocol it speaks.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::connection_table::Seat;
use super::counters::Place;
use super::metrics::Open;
use super::{InForce, Limits, Refusal, Server};
use crate::tls::ServerTls;

/// Few DNS answers are larger. Of those that are, so many may wait to be read, a quarter of them
/// for one source: 32 MiB at worst.
const LARGE_RESPONSE: usize = 4 << 10;
const LARGE_RESPONSES: usize = 512;

/// A connection's place in a [`Server`], given back on drop.
pub struct Guest {
    pub(super) server: Arc<Server>,
    pub(super) peer: SocketAddr,
    pub(super) seat: Seat,
    limits: Limits,
    _own: Place,
    _open: Open,
}

/// A request's places in a [`Server`], given back on drop.
#[derive(Default)]
pub struct Permit(Vec<Place>);

impl Server {
    /// Makes room for a connection. `None` if its source has too many. The peer must have proved
    /// that the address is its own.
    pub fn seat(self: &Arc<Self>, peer: SocketAddr) -> Option<Guest> {
        let rules = &self.in_force().rules;
        let (limits, is_proxy) = (rules.limits, rules.proxies.forwards_for_others(peer.ip()));
        let allowed = if is_proxy { usize::MAX } else { limits.connections_per_source };
        let Some(_own) = self.connections.take_for(peer.ip(), allowed) else {
            self.metrics.refused(None);
            return None;
        };
        let (seat, _open) = (self.roster.seat(limits.connections), self.metrics.opened());
        Some(Guest { server: self.clone(), peer, seat, limits, _own, _open })
    }

    /// Like [`seat`](Self::seat), for whoever a proxy in front says that the peer is.
    pub async fn seat_stream(
        self: &Arc<Self>,
        stream: &mut TcpStream,
        peer: SocketAddr,
    ) -> Option<Guest> {
        let in_force = self.in_force();
        let named = in_force.rules.proxies.peer_of(stream, peer);
        self.seat(self.in_time(in_force.rules.limits.read_timeout, named).await??)
    }

    /// Whether the address alone lets a peer in, as it must where no token can be sent.
    pub fn admits(&self, client: IpAddr) -> bool {
        let admitted = self.in_force().admit(&HeaderMap::new(), client);
        admitted.inspect_err(|refusal| self.metrics.refused(Some(*refusal))).is_ok()
    }

    /// A connection that has sent no request has nothing to finish when the server stops.
    async fn in_time<T>(&self, limit: Duration, step: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            done = timeout(limit, step) => done.ok(),
            () = self.tasks.stopping() => None,
        }
    }
}

impl Guest {
    pub fn address(&self) -> IpAddr {
        self.peer.ip()
    }

    /// As they were when the connection came.
    pub fn limits(&self) -> Limits {
        self.limits
    }

    /// Runs `work`, unless the connection has to make way for another.
    pub async fn unless_evicted(&self, work: impl Future<Output = ()>) {
        tokio::select! {
            () = work => {}
            () = self.seat.evicted() => self.server.metrics.refused(None),
        }
    }

    /// Boxed, so that a connection holds the memory of only the stage that it is in.
    pub async fn accept_tls(
        &self,
        stream: TcpStream,
        tls: &ServerTls,
    ) -> Option<Box<TlsStream<TcpStream>>> {
        let (acceptor, limit) = (TlsAcceptor::from(tls.config()), self.limits.read_timeout);
        let handshake = Box::pin(self.server.in_time(limit, acceptor.accept(stream)));
        handshake.await?.ok().map(Box::new)
    }

    /// Applies the rules to a request in a protocol without headers.
    pub fn permit(&self) -> Result<Permit, Refusal> {
        let (in_force, mut permit) = (self.server.in_force(), Permit::default());
        self.seat.note_request();
        let taken = in_force
            .ration(self.address())
            .and_then(|()| in_force.admit(&HeaderMap::new(), self.address()))
            .and_then(|()| permit.take_for_source(&self.server, self.address(), self.limits))
            .and_then(|()| permit.take_for_work(&self.server, self.limits));
        taken.map(|()| permit).inspect_err(|refusal| self.server.metrics.refused(Some(*refusal)))
    }

    /// Makes room for a response of this many bytes to wait until it is read.
    pub fn hold(&self, permit: &mut Permit, bytes: usize) -> Result<(), Refusal> {
        permit.take_for_response(&self.server, self.address(), bytes)
    }
}

impl InForce {
    pub(super) fn ration(&self, client: IpAddr) -> Result<(), Refusal> {
        let is_within = self.rates.as_ref().is_none_or(|rates| rates.take(client));
        is_within.then_some(()).ok_or(Refusal::OverRate)
    }

    pub(super) fn admit(&self, headers: &HeaderMap, client: IpAddr) -> Result<(), Refusal> {
        self.rules.admission.as_ref().map_or(Ok(()), |admission| admission.admit(headers, client))
    }
}

impl Permit {
    fn keep(&mut self, place: Option<Place>, otherwise: Refusal) -> Result<(), Refusal> {
        place.map(|place| self.0.push(place)).ok_or(otherwise)
    }

    pub(super) fn take_for_source(
        &mut self,
        server: &Server,
        client: IpAddr,
        limits: Limits,
    ) -> Result<(), Refusal> {
        self.keep(server.requests.take_for(client, limits.requests_per_source), Refusal::OverRate)
    }

    pub(super) fn take_for_work(&mut self, server: &Server, limits: Limits) -> Result<(), Refusal> {
        self.keep(server.requests.take(limits.requests), Refusal::Overloaded)
    }

    pub(super) fn take_for_response(
        &mut self,
        Server { large_responses: large, .. }: &Server,
        client: IpAddr,
        bytes: usize,
    ) -> Result<(), Refusal> {
        if bytes > LARGE_RESPONSE {
            self.keep(large.take_for(client, LARGE_RESPONSES / 4), Refusal::OverRate)?;
            self.keep(large.take(LARGE_RESPONSES), Refusal::Overloaded)?;
        }
        Ok(())
    }
}
