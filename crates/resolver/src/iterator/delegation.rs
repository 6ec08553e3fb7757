//! Delegations (zone cuts), kept as the parent zone states them.
//!
//! A child zone's own NS records are never used to reach it. A revoked zone therefore cannot
//! prolong its delegation (the ghost domain attack), and NS records added to an answer redirect
//! nothing.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use odoh_wire::{Name, Rrset, Rtype};
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::time::Instant;

use crate::limits;
use crate::lookup::LookupResult;

/// An estimate of the allocator's overhead for one name server's name and glue, in bytes.
const SERVER_OVERHEAD: usize = 64;

/// A zone, and the name servers to ask about it.
pub(super) struct Delegation {
    pub(super) zone: Name,
    /// The servers in a random order. All questions look them up in that order, so that concurrent
    /// lookups are merged.
    pub(super) servers: Vec<NameServer>,
    /// Addresses from the configuration: a stub zone's servers, or the root hints.
    pub(super) configured: Vec<SocketAddr>,
    /// Whether the referral had DS records.
    pub(super) has_ds: bool,
    /// The DS records or their denial, if the referral had either. They are not validated yet.
    pub(super) ds: Option<LookupResult>,
    pub(super) received: Instant,
    /// When the delegation expires. `None` for the root and stub zones, which no parent can revoke.
    pub(super) expires: Option<Instant>,
    /// The number of questions that have been put to the zone's servers.
    pub(super) queries: AtomicU32,
    /// The time from which the delegation's missing servers may be sought in the background again.
    pub(super) next_completion: Mutex<Instant>,
}

pub(super) struct NameServer {
    pub(super) name: Name,
    /// The addresses that came with the referral. Glue is not authoritative, so it is used only to
    /// reach servers and never as an answer (RFC 2181 §5.4.1).
    pub(super) glue: Vec<IpAddr>,
}

impl Delegation {
    /// Creates a delegation that has no server yet, and does not expire.
    pub(super) fn new(zone: Name, now: Instant) -> Self {
        Self {
            zone,
            servers: Vec::new(),
            configured: Vec::new(),
            has_ds: false,
            ds: None,
            received: now,
            expires: None,
            queries: AtomicU32::new(0),
            next_completion: Mutex::new(now),
        }
    }

    /// Returns a copy whose only server is `address`.
    pub(super) fn only_at(&self, address: SocketAddr) -> Self {
        let blank = Self::new(self.zone.clone(), self.received);
        Self { configured: vec![address], has_ds: self.has_ds, expires: self.expires, ..blank }
    }

    /// Returns whether the zone may be signed, in which case its servers must keep getting EDNS
    /// queries. The root and stub zones have no referral to tell from, so they may be.
    pub(super) fn expects_dnssec(&self) -> bool {
        self.expires.is_none() || self.has_ds
    }

    /// Returns the glue for `server`, or `None` if it is not one of the zone's servers.
    pub(super) fn glue_of(&self, server: &Name) -> Option<&[IpAddr]> {
        Some(&self.servers.iter().find(|listed| listed.name == *server)?.glue)
    }

    /// Counts a question to the zone's servers, and returns the new count.
    pub(super) fn count_query(&self) -> u32 {
        self.queries.fetch_add(1, Relaxed).wrapping_add(1)
    }

    /// Returns whether the caller may seek the missing servers now. One caller may in each period
    /// for which a failure is cached.
    pub(super) fn claim_completion(&self, now: Instant) -> bool {
        let mut next = self.next_completion.lock();
        let is_due = now >= *next;
        if is_due {
            *next = now + Duration::from_secs(limits::FAILURE_TTL.into());
        }
        is_due
    }

    pub(super) fn footprint(&self) -> usize {
        let server = |server: &NameServer| {
            size_of::<NameServer>()
                + SERVER_OVERHEAD
                + server.name.wire().len()
                + size_of_val(&*server.glue)
        };
        let ds = self.ds.as_ref().map_or(0, LookupResult::footprint);
        size_of::<Self>() + ds + self.servers.iter().map(server).sum::<usize>()
    }
}

/// Returns a random sample of the servers in `ns`, in which those with glue come first.
pub(super) fn name_servers(ns: &Rrset, additional: &[Rrset]) -> Vec<NameServer> {
    let mut glue = HashMap::<&Name, Vec<IpAddr>>::new();
    for set in additional.iter().filter(|set| matches!(set.rtype, Rtype::A | Rtype::AAAA)) {
        // Each address family gets half of the limit.
        let addresses = set.addresses().take(limits::ADDRESSES_PER_SERVER / 2);
        glue.entry(&set.name).or_default().extend(addresses);
    }
    let server = |name: Name| NameServer { glue: glue.remove(&name).unwrap_or_default(), name };
    let mut servers: Vec<_> = ns.targets().map(server).collect();
    servers.shuffle(&mut rand::rng());
    servers.sort_by_key(|server| server.glue.is_empty());
    servers.truncate(limits::NAME_SERVERS_KEPT);
    servers.shrink_to_fit();
    servers
}

/// A delegation to a zone closer to the name, as a parent's server has sent it.
pub(super) struct Referral {
    pub(super) zone: Name,
    pub(super) servers: Vec<NameServer>,
    /// The lowest TTL of the NS records and their glue.
    pub(super) ttl: u32,
    /// The child's DS records or their denial, if the referral had either (RFC 4035 §3.1.4).
    pub(super) ds: Option<LookupResult>,
}

impl Referral {
    /// `additional` holds the additional section's RRsets that lie within the parent zone.
    pub(super) fn new(ns: &Rrset, additional: &[Rrset], ds: Option<LookupResult>) -> Self {
        let servers = name_servers(ns, additional);
        let is_glue = |set: &&Rrset| {
            matches!(set.rtype, Rtype::A | Rtype::AAAA)
                && servers.iter().any(|server| server.name == set.name)
        };
        let ttl = additional.iter().filter(is_glue).map(|set| set.ttl).fold(ns.ttl, u32::min);
        Self { zone: ns.name.clone(), servers, ttl, ds }
    }
}
