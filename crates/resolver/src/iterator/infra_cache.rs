//! The infrastructure cache: what is known about each name server.
//!
//! Distance, signs of life and cookies belong to an address, and all zones share them. Everything
//! that counts against a server is kept for each zone apart, so that a hostile zone cannot spoil a
//! shared server for other zones by delegating to it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use odoh_wire::{Name, Rtype};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::attempt::Format;
use super::cookies::CookieState;
use super::rtt::{Distance, Rtt, TypicalRtt};
use super::selection::Estimate;
use crate::cache::{Share, TtlCache};
use crate::limits::{ALIVE_TIME, DISTANCE_TTL, DOWN_AFTER_LOSSES, FAMILY_LOSSES, SERVER_STATE_TTL};
use crate::{Clock, FlushScope};

/// An estimate of the bytes that a [`Host`] takes on the heap, with its cookie.
const HOST_BYTES: usize = size_of::<Host>() + 64;

pub(super) struct InfraCache {
    hosts: TtlCache<SocketAddr, Arc<Mutex<Host>>>,
    servers: TtlCache<(SocketAddr, Name), Arc<Server>>,
    /// The queries lost since the last reply, for IPv4 and for IPv6.
    family_losses: [AtomicU32; 2],
    pub(super) typical_rtt: Mutex<TypicalRtt>,
    clock: Arc<dyn Clock>,
}

/// What all zones know about an address.
#[derive(Default)]
pub(super) struct Host {
    distance: Option<Distance>,
    pub(super) last_reply: Option<Instant>,
    pub(super) cookies: CookieState,
}

/// An address as a server of one zone.
pub(super) struct Server {
    address: SocketAddr,
    pub(super) host: Arc<Mutex<Host>>,
    pub(super) state: Mutex<ServerState>,
}

/// How an address has served one zone.
#[derive(Clone, Copy, Default)]
pub(super) struct ServerState {
    /// `None` until the server has replied.
    rtt: Option<Rtt>,
    /// The queries lost since the last reply, for A, AAAA and other types. They are counted
    /// separately because some servers drop only one kind (RFC 4074 §4.1).
    losses: [u8; 3],
    pub(super) last_sent: Option<Instant>,
    /// Whether the server's latest reply showed that it is not authoritative for the zone.
    pub(super) lame: bool,
    /// The richest format that the server is not known to fail on.
    pub(super) format: Format,
    /// Whether the server is a resolver that answers only queries with the RD bit.
    pub(super) needs_recursion: bool,
}

fn loss_index(rtype: Rtype) -> usize {
    match rtype {
        Rtype::A => 0,
        Rtype::AAAA => 1,
        _ => 2,
    }
}

impl InfraCache {
    pub(super) fn new(total_bytes: u64, clock: Arc<dyn Clock>) -> Self {
        Self {
            hosts: TtlCache::new(Share::Hosts.of(total_bytes), clock.clone()),
            servers: TtlCache::new(Share::Servers.of(total_bytes), clock.clone()),
            family_losses: Default::default(),
            typical_rtt: Mutex::default(),
            clock,
        }
    }

    /// Returns the entry for a server of `zone`, creating it if necessary.
    pub(super) fn server(&self, address: SocketAddr, zone: &Name) -> Arc<Server> {
        let key = (address, zone.clone());
        if let Some((server, _)) = self.servers.get(&key) {
            return server;
        }
        let host = self.hosts.get(&address).map(|(host, _)| host).unwrap_or_else(|| {
            let host = Arc::<Mutex<Host>>::default();
            self.hosts.insert(address, host.clone(), DISTANCE_TTL, HOST_BYTES);
            host
        });
        let server = Arc::new(Server { address, host, state: Mutex::default() });
        let bytes = size_of::<Server>() + zone.wire().len();
        self.servers.insert(key, server.clone(), SERVER_STATE_TTL, bytes);
        server
    }

    /// Forgets what counts against the servers of every zone that holds a name in `scope`.
    pub(super) fn flush(&self, scope: &FlushScope) {
        self.servers.remove_if(|(_, zone), _| scope.reaches_into(zone));
    }

    /// Returns what to expect of a server of `zone` for a query of type `rtype`.
    pub(super) fn estimate(
        &self,
        address: SocketAddr,
        zone: &Name,
        rtype: Rtype,
        now: Instant,
    ) -> Estimate {
        let (host, state) = match self.servers.get(&(address, zone.clone())) {
            Some((server, _)) => (Some(server.host.clone()), *server.state.lock()),
            None => (self.hosts.get(&address).map(|(host, _)| host), ServerState::default()),
        };
        let host = host.as_ref().map(|host| host.lock());
        let distance = host.as_ref().and_then(|host| host.distance);
        let last_reply = host.as_ref().and_then(|host| host.last_reply);
        let is_alive = last_reply.is_some_and(|replied| now < replied + ALIVE_TIME);
        let all_losses: u32 = state.losses.into_iter().map(u32::from).sum();
        Estimate {
            address,
            rtt: state.rtt.or(distance.map(|distance| Rtt::first(distance.rtt))),
            losses: state.losses[loss_index(rtype)],
            since_sent: state.last_sent.map(|sent| now.saturating_duration_since(sent)),
            is_down: !is_alive && all_losses >= DOWN_AFTER_LOSSES,
            is_lame: state.lame,
            // A server's own replies take precedence over its family's record.
            family_is_down: state.rtt.is_none() && self.is_family_down(address.is_ipv6()),
            supports_cookies: host.is_some_and(|host| host.cookies.is_supported()),
            format: state.format,
            needs_recursion: state.needs_recursion,
        }
    }

    pub(super) fn is_family_down(&self, is_ipv6: bool) -> bool {
        self.family_losses[usize::from(is_ipv6)].load(Relaxed) >= FAMILY_LOSSES
    }

    fn losses_of_family(&self, server: &Server) -> &AtomicU32 {
        &self.family_losses[usize::from(server.address.is_ipv6())]
    }

    /// Records a UDP reply to a query that was sent at `sent`.
    pub(super) fn record_reply(&self, server: &Server, rtype: Rtype, sent: Instant, now: Instant) {
        self.losses_of_family(server).store(0, Relaxed);
        let sample = now.saturating_duration_since(sent);
        let mut state = server.state.lock();
        state.rtt = Some(state.rtt.map_or(Rtt::first(sample), |rtt| rtt.updated(sample)));
        state.losses[loss_index(rtype)] = 0;
        drop(state);

        let mut host = server.host.lock();
        host.last_reply = Some(now);
        let distance = Distance { rtt: sample, measured: now };
        if host.distance.is_none_or(|known| known.yields_to(distance)) {
            host.distance = Some(distance);
        }
    }

    /// Records a query that timed out or could not be delivered.
    pub(super) fn record_loss(&self, server: &Server, rtype: Rtype) {
        self.record_family_loss(server);
        let losses = &mut server.state.lock().losses[loss_index(rtype)];
        *losses = losses.saturating_add(1);
    }

    /// Counts a loss against the server's address family only.
    pub(super) fn record_family_loss(&self, server: &Server) {
        let increment = |losses: u32| losses.checked_add(1);
        let _ = self.losses_of_family(server).fetch_update(Relaxed, Relaxed, increment);
    }

    /// Returns each measured address with its distance, and the seconds for which that is kept.
    pub(super) fn distances(&self) -> impl Iterator<Item = (SocketAddr, Duration, u32)> {
        let entries = self.hosts.iter();
        entries.filter_map(|(address, host, ttl)| Some((address, host.lock().distance?.rtt, ttl)))
    }

    /// Restores a saved distance, unless the address has been used since the start.
    pub(super) fn restore_distance(&self, address: SocketAddr, rtt: Duration, ttl: u32) {
        let distance = Some(Distance { rtt, measured: self.clock.now() });
        let host = Arc::new(Mutex::new(Host { distance, ..Host::default() }));
        self.hosts.insert_if_absent(address, host, ttl.min(DISTANCE_TTL), HOST_BYTES);
    }

    pub(super) fn bytes(&self) -> u64 {
        self.hosts.bytes() + self.servers.bytes()
    }
}
