//! Delegations (zone cuts), cached as the parent zone states them.
//!
//! A child zone's own NS records are never used to reach it. A revoked zone therefore cannot
//! prolong its delegation (the ghost domain attack), and NS records added to an answer redirect
//! nothing.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use odoh_wire::{DNS_PORT, Name, Rrset, Rtype, TtlBounds};
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::time::Instant;

use super::question_state::QuestionState;
use crate::cache::{Share, TtlCache};
use crate::lookup::{Content, LookupResult};
use crate::{Clock, FlushScope, Settings, limits};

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
    ds: Option<LookupResult>,
    received: Instant,
    /// When the delegation expires. `None` for the root and stub zones, which no parent can revoke.
    expires: Option<Instant>,
    /// The number of questions that have been put to the zone's servers.
    queries: AtomicU32,
    /// The time from which the delegation's missing servers may be sought in the background again.
    next_completion: Mutex<Instant>,
}

pub(super) struct NameServer {
    pub(super) name: Name,
    /// The addresses that came with the referral. Glue is not authoritative, so it is used only to
    /// reach servers and never as an answer (RFC 2181 §5.4.1).
    pub(super) glue: Vec<IpAddr>,
}

impl Delegation {
    /// Creates a delegation that has no server yet, and does not expire.
    fn new(zone: Name, now: Instant) -> Self {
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

    fn footprint(&self) -> usize {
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
fn name_servers(ns: &Rrset, additional: &[Rrset]) -> Vec<NameServer> {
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

/// The cached delegations, together with the configured stub zones and root hints.
pub(super) struct DelegationCache {
    /// The delegation at each name. `None` marks a name that is known not to be a zone cut, which
    /// QNAME minimisation can skip.
    cuts: TtlCache<Name, Option<Arc<Delegation>>>,
    stubs: Vec<Arc<Delegation>>,
    hints: Arc<Delegation>,
    ttl: TtlBounds,
    clock: Arc<dyn Clock>,
}

impl DelegationCache {
    pub(super) fn new(settings: &Settings, clock: Arc<dyn Clock>) -> Self {
        let configured = |zone, configured| {
            Arc::new(Delegation { configured, ..Delegation::new(zone, clock.now()) })
        };
        let hints = settings.root_hints.iter().filter(|hint| settings.addresses.allows(**hint));
        let stubs = settings.stub_zones.iter();
        Self {
            cuts: TtlCache::new(Share::ZoneCuts.of(settings.cache_bytes), clock.clone()),
            stubs: stubs.map(|stub| configured(stub.name.clone(), stub.servers.clone())).collect(),
            hints: configured(Name::root(), hints.map(|hint| (*hint, DNS_PORT).into()).collect()),
            ttl: settings.ttl,
            clock,
        }
    }

    /// Returns the delegation at `zone`, from the cache or from earlier in the question.
    pub(super) fn get(&self, zone: &Name, state: &QuestionState) -> Option<Arc<Delegation>> {
        self.cuts
            .get(zone)
            .and_then(|(delegation, _)| delegation)
            .or_else(|| state.delegation(zone))
    }

    pub(super) fn flush(&self, scope: &FlushScope) {
        self.cuts.remove_if(|name, _| scope.covers(name));
    }

    /// Describes the deepest cached delegation at or above `name`.
    pub(super) fn describe(&self, name: &Name) -> Option<String> {
        name.ancestors().find_map(|zone| {
            let (delegation, ttl) = self.cuts.get(&zone)?;
            let servers: Vec<_> =
                delegation?.servers.iter().map(|server| server.name.to_string()).collect();
            Some(format!("zone {zone} is served by {}, for {ttl} s more", servers.join(" ")))
        })
    }

    /// Returns the deepest stub zone that contains `name`.
    pub(super) fn stub_above(&self, name: &Name) -> Option<&Arc<Delegation>> {
        let stubs = self.stubs.iter().filter(|stub| name.is_within(&stub.zone));
        stubs.max_by_key(|stub| stub.zone.label_count())
    }

    /// Returns the known delegations at or above `name`, the deepest first. The search ends at a
    /// stub zone, which overrides the public DNS.
    fn above(&self, name: &Name, state: &QuestionState) -> impl Iterator<Item = Arc<Delegation>> {
        let stub = self.stub_above(name);
        let zones =
            name.ancestors().take_while(move |zone| stub.is_none_or(|stub| stub.zone != *zone));
        zones.filter_map(|zone| self.get(&zone, state))
    }

    /// Returns the deepest known delegation at or above `name`, or else its stub zone or the root
    /// hints.
    pub(super) fn closest(&self, name: &Name, state: &QuestionState) -> Arc<Delegation> {
        let cached = self.above(name, state).next();
        cached.unwrap_or_else(|| self.stub_above(name).unwrap_or(&self.hints).clone())
    }

    pub(super) fn hints(&self) -> &Arc<Delegation> {
        &self.hints
    }

    /// Returns whether `delegation` is the bare root hints, which means that priming is due.
    pub(super) fn is_hints(&self, delegation: &Arc<Delegation>) -> bool {
        Arc::ptr_eq(delegation, &self.hints)
    }

    /// Caches the NS records and glue from a priming response (RFC 8109), keeping the hints as
    /// further addresses. If priming failed, `listed` is `None` and the hints are cached alone, so
    /// that not every question primes again.
    pub(super) fn insert_root(&self, listed: Option<(&Rrset, &[Rrset])>) -> Arc<Delegation> {
        let servers = listed.map(|(ns, glue)| name_servers(ns, glue)).unwrap_or_default();
        let ttl = listed.map_or(0, |(ns, _)| self.ttl.positive(ns.ttl));
        self.insert(self.root(servers), ttl.max(limits::MAX_FAILURE_TTL))
    }

    fn root(&self, servers: Vec<NameServer>) -> Delegation {
        let configured = self.hints.configured.clone();
        Delegation { servers, configured, ..Delegation::new(Name::root(), self.clock.now()) }
    }

    fn below_root(&self, zone: Name, servers: Vec<NameServer>, ttl: u32) -> Delegation {
        let now = self.clock.now();
        let expires = Some(now + Duration::from_secs(ttl.into()));
        Delegation { servers, expires, ..Delegation::new(zone, now) }
    }

    /// Caches the delegation in a referral. It expires no later than its glue or its parent, so a
    /// revoked zone cannot live on through its subzones (CVE-2022-30698).
    pub(super) fn insert_referral(
        &self,
        parent: &Delegation,
        referral: Referral,
        state: &QuestionState,
    ) -> Arc<Delegation> {
        let Referral { zone, servers, ttl, ds } = referral;
        let ttl = self.ttl.positive(ttl).min(self.seconds_left(parent));
        let has_ds = ds.as_ref().is_some_and(|ds| matches!(ds.content, Content::Records(_)));
        let delegation =
            self.insert(Delegation { has_ds, ds, ..self.below_root(zone, servers, ttl) }, ttl);
        if u64::from(ttl) <= limits::QUESTION_TIME.as_secs() {
            state.remember_delegation(delegation.clone());
        }
        delegation
    }

    /// Returns each cached delegation with its remaining TTL.
    pub(super) fn iter(&self) -> impl Iterator<Item = (Arc<Delegation>, u32)> {
        self.cuts.iter().filter_map(|(_, delegation, ttl)| Some((delegation?, ttl)))
    }

    /// Restores a saved delegation, unless the name has been cached since the start.
    pub(super) fn restore(&self, zone: Name, servers: Vec<NameServer>, has_ds: bool, ttl: u32) {
        let delegation = match zone.is_root() {
            true => self.root(servers),
            false => Delegation { has_ds, ..self.below_root(zone.clone(), servers, ttl) },
        };
        let bytes = delegation.footprint();
        self.cuts.insert_if_absent(zone, Some(Arc::new(delegation)), ttl, bytes);
    }

    fn seconds_left(&self, delegation: &Delegation) -> u32 {
        let left = |expires: Instant| expires.saturating_duration_since(self.clock.now()).as_secs();
        delegation.expires.map_or(u32::MAX, |expires| left(expires) as u32)
    }

    fn insert(&self, delegation: Delegation, ttl: u32) -> Arc<Delegation> {
        let delegation = Arc::new(delegation);
        let zone = delegation.zone.clone();
        self.cuts.insert(zone, Some(delegation.clone()), ttl, delegation.footprint());
        delegation
    }

    /// Records that `name` lies inside the zone of `within`, and does not start a zone of its own.
    pub(super) fn record_no_cut(&self, name: &Name, within: &Delegation, ttl: u32) {
        let ttl = ttl.min(self.seconds_left(within));
        self.cuts.insert(name.clone(), None, ttl, name.wire().len());
    }

    pub(super) fn is_no_cut(&self, name: &Name) -> bool {
        matches!(self.cuts.get(name), Some((None, _)))
    }

    /// Returns the DS records or denial from the referral to `zone`, unless they have expired.
    pub(super) fn ds_from_referral(
        &self,
        zone: &Name,
        state: &QuestionState,
    ) -> Option<LookupResult> {
        let delegation = self.get(zone, state)?;
        let mut lookup = delegation.ds.clone()?;
        let age = self.clock.now().saturating_duration_since(delegation.received).as_secs();
        // The records still carry their original TTLs, so this cap accounts for their age.
        lookup.signature_ttl = lookup.ttl(self.ttl).checked_sub(age as u32)?;
        Some(lookup)
    }

    /// Returns any glue for `server` in the cached delegations of the zones above it.
    pub(super) fn glue_for(&self, server: &Name, state: &QuestionState) -> Vec<IpAddr> {
        let mut cuts = self.above(server, state).take(limits::GLUE_LOOKUPS);
        cuts.find_map(|cut| cut.glue_of(server).map(<[_]>::to_vec)).unwrap_or_default()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.cuts.bytes()
    }
}
