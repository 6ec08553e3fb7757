//! Admits connections and their requests under the server's rules, whichever protocol they speak.

use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use odoh_fair::Holder;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::connection_table::Registration;
use super::counters::Slot;
use super::handler::Refusal;
use super::limits::Limits;
use super::metrics::OpenConnection;
use super::permit::Permit;
use super::state::Server;
use crate::tls::ServerTls;

/// A connection that a [`Server`] has admitted. It counts toward the server's connection limits
/// until it is dropped.
pub struct AdmittedConnection {
    pub(super) server: Arc<Server>,
    pub(super) peer: SocketAddr,
    pub(super) registration: Registration,
    limits: Limits,
    _source_slot: Slot,
    _gauge: OpenConnection,
}

impl Server {
    /// Admits a connection from `peer`, or returns `None` if its source has too many. If the server
    /// is full, another connection is evicted.
    ///
    /// The peer must have proved that the address is its own, as a TCP handshake does. Otherwise
    /// forged packets could evict real connections.
    pub fn admit_connection(self: &Arc<Self>, peer: SocketAddr) -> Option<AdmittedConnection> {
        let active_rules = self.active_rules();
        let limits = active_rules.rules.limits;
        // A reverse proxy's connections carry the requests of many clients, as a relay's do.
        let holder = match active_rules.rules.proxies.trusts_forwarded_for(peer.ip()) {
            true => Holder::of_relay(peer.ip()),
            false => active_rules.holder_of(peer.ip()),
        };
        let Some(source_slot) = self.connections.acquire(holder, limits.connections_per_source)
        else {
            self.metrics.count_refused_connection();
            return None;
        };
        Some(AdmittedConnection {
            server: self.clone(),
            peer,
            registration: self.connection_table.register(holder.site(), limits.connections),
            limits,
            _source_slot: source_slot,
            _gauge: self.metrics.count_open_connection(),
        })
    }

    /// Admits a TCP connection, as [`admit_connection`](Self::admit_connection) does.
    ///
    /// If `peer` is a proxy that must send a PROXY protocol header, the header is read first, and the
    /// connection counts as that of the client which it names. Returns `None` if the header is
    /// invalid or late.
    pub async fn admit_stream(
        self: &Arc<Self>,
        stream: &mut TcpStream,
        peer: SocketAddr,
    ) -> Option<AdmittedConnection> {
        let rules = &self.active_rules().rules;
        let reading = rules.proxies.client_of_connection(stream, peer);
        let client = self.run_setup_step(rules.limits.read_timeout, reading).await.flatten()?;
        self.admit_connection(client)
    }

    /// Returns whether access control admits `client` by its address alone, which is all that a
    /// protocol without bearer tokens can offer. A refusal is counted in the metrics.
    pub fn admits(&self, client: IpAddr) -> bool {
        match self.active_rules().check_access(&HeaderMap::new(), client) {
            Ok(()) => true,
            Err(refusal) => {
                self.metrics.count_refused_request(refusal);
                false
            }
        }
    }

    /// Runs a step of connection setup. Returns `None` after `limit`, or as soon as the server stops,
    /// because a connection that has sent no request has nothing to finish.
    async fn run_setup_step<T>(&self, limit: Duration, step: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            done = timeout(limit, step) => done.ok(),
            () = self.tasks.stopping() => None,
        }
    }
}

impl AdmittedConnection {
    /// Returns the peer's address, or the one from its PROXY protocol header if it sent one.
    pub fn address(&self) -> IpAddr {
        self.peer.ip()
    }

    /// Returns the holder toward whose limits the connection's requests count.
    pub fn holder(&self) -> Holder {
        self.server.active_rules().holder_of(self.address())
    }

    /// Returns the server's limits as they were when the connection was admitted.
    pub fn limits(&self) -> Limits {
        self.limits
    }

    /// Runs `work` until it ends, or until the connection is evicted to make room for another.
    pub async fn unless_evicted(&self, work: impl Future<Output = ()>) {
        tokio::select! {
            () = work => {}
            () = self.registration.eviction().signalled() => {
                self.server.metrics.count_refused_connection();
            }
        }
    }

    /// Performs the server's side of a TLS handshake. Returns `None` if the handshake fails or
    /// exceeds [`Limits::read_timeout`], or if the server stops.
    pub async fn accept_tls(
        &self,
        stream: TcpStream,
        tls: &ServerTls,
    ) -> Option<Box<TlsStream<TcpStream>>> {
        let acceptor = TlsAcceptor::from(tls.config());
        // The handshake and the stream are boxed, so that a connection holds memory only for the
        // stage that it is in.
        let handshake =
            Box::pin(self.server.run_setup_step(self.limits.read_timeout, acceptor.accept(stream)));
        handshake.await?.ok().map(Box::new)
    }

    /// Applies the rate limit, access control and the limits on requests in flight to one request
    /// in a protocol without headers, such as DoT or DoQ.
    pub fn permit(&self) -> Result<Permit, Refusal> {
        self.registration.note_request();
        let outcome = self.check_request();
        if let Err(refusal) = outcome {
            self.server.metrics.count_refused_request(refusal);
        }
        outcome
    }

    fn check_request(&self) -> Result<Permit, Refusal> {
        let active_rules = self.server.active_rules();
        let holder = active_rules.holder_of(self.address());
        active_rules.check_rate(holder)?;
        active_rules.check_access(&HeaderMap::new(), self.address())?;
        let mut permit = Permit::default();
        permit.reserve_for_source(&self.server.in_flight, holder, self.limits)?;
        permit.reserve_in_total(&self.server.in_flight, holder, self.limits)?;
        Ok(permit)
    }

    /// Runs the work of a request, unless its `permit` has to give way to another request first.
    pub async fn run_with<T>(
        &self,
        permit: &Permit,
        work: impl Future<Output = T>,
    ) -> Result<T, Refusal> {
        let outcome = permit.run(pin!(work)).await;
        outcome.inspect_err(|refusal| self.server.metrics.count_refused_request(*refusal))
    }

    /// Adds a response of `bytes` to `permit`, for as long as it waits to be read. Fails if too
    /// many are already waiting.
    pub fn reserve_response(&self, permit: &mut Permit, bytes: usize) -> Result<(), Refusal> {
        let connection = self.registration.eviction();
        permit.reserve_response(&self.server.in_flight, self.holder(), bytes, connection)
    }
}
