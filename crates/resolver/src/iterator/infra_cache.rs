//! How quick and how useful each server has been, and so which one to ask.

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
    /// By zone too, so that a hostile zone cannot spoil the name of another zone's server.
    servers: TtlCache<(SocketAddr, Name), Arc<Mutex<ServerState>>>,
    /// Losses since the last reply, over IPv4 and over IPv6.
    family_losses: [AtomicU32; 2],
    clock: Arc<dyn Clock>,
}

#[derive(Clone, Copy, Default)]
struct ServerState {
    /// The smoothed round-trip time and its variation (RFC 6298).
    rtt: Option<Rtt>,
    /// Doublings of the time-out, for A, AAAA and other queries: some servers drop only one kind.
    backoff: [u8; 3],
    probing_until: Option<Instant>,
    lame: bool,
    lacks_edns: bool,
}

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

/// A server to ask.
#[derive(Clone, Copy)]
pub(super) struct SelectedServer {
    pub(super) address: SocketAddr,
    pub(super) timeout: Duration,
    pub(super) edns: bool,
    /// It has been lame or slow, so one that is not known yet might do better.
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

    /// Picks at random among the quickest of the least tried. Each candidate comes with its tries
    /// so far. Gives `None` if all are down and already being probed.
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

    /// Keeps other questions away from a server that is down while this one probes it.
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

    /// `timeout` is what the lost query was given. Queries lost together double it only once.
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
