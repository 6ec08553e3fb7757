//! The infrastructure cache: each name server's round-trip time, lameness and EDNS support, and the
//! choice of server that follows from them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use odoh_wire::{Name, Rtype};
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use tokio::time::Instant;

use crate::Clock;
use crate::cache::TtlCache;
use crate::limits::{
    FAMILY_LOSSES, FIRST_TIMEOUT, MAX_TIMEOUT, MIN_TIMEOUT, PROBE_TIMEOUT, SELECTION_BAND,
    SERVER_STATE_TTL,
};

pub(super) struct InfraCache {
    /// The state by address and zone. The zone is part of the key so that a hostile zone cannot get
    /// another zone's server marked as lame or down by delegating to it.
    servers: TtlCache<(SocketAddr, Name), Arc<Mutex<ServerState>>>,
    /// The queries lost since the last reply, for IPv4 and for IPv6.
    family_losses: [AtomicU32; 2],
    clock: Arc<dyn Clock>,
}

#[derive(Clone, Copy, Default)]
struct ServerState {
    /// `None` until the server has replied.
    rtt: Option<Rtt>,
    /// How often the time-out has doubled, for A, AAAA and other queries. They are counted
    /// separately because some servers drop only one kind (RFC 4074 §4.1).
    backoff: [u8; 3],
    /// The time until which a server that is down gets no further query, because one was just sent.
    probing_until: Option<Instant>,
    /// Whether the server's latest reply showed that it is not authoritative for the zone.
    lame: bool,
    lacks_edns: bool,
}

/// A round-trip time estimate, computed as for TCP (RFC 6298 §2).
#[derive(Clone, Copy)]
struct Rtt {
    smoothed: Duration,
    variation: Duration,
}

impl Rtt {
    fn first(sample: Duration) -> Self {
        Self { smoothed: sample, variation: sample / 2 }
    }

    fn updated(self, sample: Duration) -> Self {
        Self {
            smoothed: (7 * self.smoothed + sample) / 8,
            variation: (3 * self.variation + self.smoothed.abs_diff(sample)) / 4,
        }
    }

    fn timeout(self) -> Duration {
        (self.smoothed + 4 * self.variation).max(MIN_TIMEOUT)
    }
}

/// How undesirable a server is. Lower is better, and earlier fields weigh more.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    is_down: bool,
    tries: u8,
    lame: bool,
    family_is_down: bool,
}

fn backoff_index(rtype: Rtype) -> usize {
    match rtype {
        Rtype::A => 0,
        Rtype::AAAA => 1,
        _ => 2,
    }
}

impl ServerState {
    fn timeout(&self, rtype: Rtype) -> Duration {
        let base = self.rtt.map_or(FIRST_TIMEOUT, Rtt::timeout);
        base.saturating_mul(1 << self.backoff[backoff_index(rtype)]).min(MAX_TIMEOUT)
    }
}

/// The server chosen for a query, and how to query it.
#[derive(Clone, Copy)]
pub(super) struct SelectedServer {
    pub(super) address: SocketAddr,
    pub(super) timeout: Duration,
    pub(super) edns: bool,
    /// Whether the server is lame, slow or in a failing address family, so that looking up another
    /// server's address is worthwhile.
    pub(super) is_poor: bool,
}

impl InfraCache {
    pub(super) fn new(bytes: u64, clock: Arc<dyn Clock>) -> Self {
        Self {
            servers: TtlCache::new(bytes, clock.clone()),
            family_losses: Default::default(),
            clock,
        }
    }

    fn update(&self, address: SocketAddr, zone: &Name, change: impl FnOnce(&mut ServerState)) {
        let key = (address, zone.clone());
        let (server, _) = self.servers.get(&key).unwrap_or_else(|| {
            let fresh = Arc::new(Mutex::new(ServerState::default()));
            let bytes = size_of::<ServerState>() + zone.wire().len();
            self.servers.insert(key, fresh.clone(), SERVER_STATE_TTL, bytes);
            (fresh, 0)
        });
        change(&mut server.lock());
    }

    fn losses(&self, address: SocketAddr) -> &AtomicU32 {
        &self.family_losses[usize::from(address.is_ipv6())]
    }

    /// Chooses at random among the fastest servers of the best [`Rank`]. Each candidate comes with
    /// the number of times that it has been tried for this query.
    ///
    /// Returns `None` if there is no candidate, or if all are down and already being probed.
    pub(super) fn select(
        &self,
        candidates: impl Iterator<Item = (SocketAddr, u8)>,
        zone: &Name,
        rtype: Rtype,
    ) -> Option<SelectedServer> {
        let now = self.clock.now();
        let rate = |(address, tries): (SocketAddr, u8)| {
            let known =
                self.servers.get(&(address, zone.clone())).map(|(server, _)| *server.lock());
            let server = known.unwrap_or_default();
            let timeout = server.timeout(rtype);
            let is_down = timeout >= PROBE_TIMEOUT;
            if is_down && server.probing_until.is_some_and(|until| until > now) {
                return None;
            }
            // A server's own measurements take precedence over its family's record.
            let family_is_down =
                server.rtt.is_none() && self.losses(address).load(Relaxed) >= FAMILY_LOSSES;
            let is_poor = server.lame || family_is_down || timeout > FIRST_TIMEOUT + SELECTION_BAND;
            let selected = SelectedServer { address, timeout, edns: !server.lacks_edns, is_poor };
            Some((Rank { is_down, tries, lame: server.lame, family_is_down }, selected))
        };
        let mut rated: Vec<_> = candidates.filter_map(rate).collect();
        let (best_rank, quickest) =
            rated.iter().map(|(rank, selected)| (*rank, selected.timeout)).min()?;
        rated.retain(|(rank, selected)| {
            *rank == best_rank && selected.timeout <= quickest + SELECTION_BAND
        });
        rated.choose(&mut rand::rng()).map(|(_, selected)| *selected)
    }

    /// Records that a query is being sent. If the server is down, this query is its probe, and
    /// other questions avoid the server for the length of its time-out.
    pub(super) fn record_send(&self, selected: SelectedServer, zone: &Name) {
        if selected.timeout >= PROBE_TIMEOUT {
            let until = self.clock.now() + selected.timeout;
            self.update(selected.address, zone, |server| server.probing_until = Some(until));
        }
    }

    pub(super) fn record_reply(
        &self,
        address: SocketAddr,
        zone: &Name,
        rtype: Rtype,
        time: Duration,
    ) {
        self.losses(address).store(0, Relaxed);
        self.update(address, zone, |server| {
            server.rtt = Some(server.rtt.map_or(Rtt::first(time), |rtt| rtt.updated(time)));
            server.backoff[backoff_index(rtype)] = 0;
            server.probing_until = None;
        });
    }

    /// Records a lost query, and doubles the server's time-out.
    ///
    /// `timeout` is the one that the lost query was sent with. If the server's is already longer,
    /// it stays as it is, so that queries lost together double it only once.
    pub(super) fn record_loss(
        &self,
        address: SocketAddr,
        zone: &Name,
        rtype: Rtype,
        timeout: Duration,
    ) {
        let _ = self.losses(address).fetch_update(Relaxed, Relaxed, |losses| losses.checked_add(1));
        self.update(address, zone, |server| {
            if server.timeout(rtype) <= timeout && timeout < MAX_TIMEOUT {
                server.backoff[backoff_index(rtype)] += 1;
            }
        });
    }

    pub(super) fn record_lame(&self, address: SocketAddr, zone: &Name, lame: bool) {
        self.update(address, zone, |server| server.lame = lame);
    }

    pub(super) fn record_no_edns(&self, address: SocketAddr, zone: &Name) {
        self.update(address, zone, |server| server.lacks_edns = true);
    }

    pub(super) fn bytes(&self) -> u64 {
        self.servers.bytes()
    }
}
