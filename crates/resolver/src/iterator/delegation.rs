//! Delegations (zone cuts), cached as the parent zone states them.
//!
//! A child zone's own NS records are never used to reach it. A revoked zone therefore cannot
//! prolong its delegation (the ghost domain attack), and NS records added to an answer redirect
//! nothing.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use odoh_wire::{DNS_PORT, Name, Rrset, TtlBounds};
use tokio::time::Instant;

use super::scrub::Referral;
use crate::cache::{Share, TtlCache};
use crate::lookup::{Content, LookupResult};
use crate::{Clock, Settings, limits};

/// An estimate of the allocator's overhead for one name server's name and glue, in bytes.
const SERVER_OVERHEAD: usize = 64;

/// A zone, and the name servers to ask about it.
pub(super) struct Delegation {
    pub(super) zone: Name,
    pub(super) servers: Vec<NameServer>,
    /// Addresses from the configuration: a stub zone's servers, or the root hints.
    pub(super) configured: Vec<SocketAddr>,
    /// The DS records or their denial, if the referral had either. They are not validated yet.
    ds: Option<LookupResult>,
    received: Instant,
    /// When the delegation expires. `None` for the root and stub zones, which no parent can revoke.
    expires: Option<Instant>,
}

pub(super) struct NameServer {
    pub(super) name: Name,
    /// The addresses that came with the referral. Glue is not authoritative, so it is used only to
    /// reach servers and never as an answer (RFC 2181 §5.4.1).
    pub(super) glue: Vec<IpAddr>,
}

impl Delegation {
    /// Returns whether the zone may be signed, in which case its servers must keep getting EDNS
    /// queries. The root and stub zones have no referral to tell from, so they may be.
    pub(super) fn expects_dnssec(&self) -> bool {
        let has_ds = |ds: &LookupResult| matches!(ds.content, Content::Records(_));
        self.expires.is_none() || self.ds.as_ref().is_some_and(has_ds)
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

fn name_servers(ns: &Rrset, glue: &[Rrset]) -> Vec<NameServer> {
    let server = |name: Name| {
        let sets = glue.iter().filter(|set| set.name == name);
        let glue = sets.flat_map(Rrset::addresses);
        NameServer { glue: glue.collect(), name }
    };
    ns.targets().take(limits::NAME_SERVERS).map(server).collect()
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
            let servers = Vec::new();
            let received = clock.now();
            Arc::new(Delegation { zone, servers, configured, ds: None, received, expires: None })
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

    fn get(&self, zone: &Name) -> Option<Arc<Delegation>> {
        self.cuts.get(zone).and_then(|(delegation, _)| delegation)
    }

    /// Returns the deepest stub zone that contains `name`.
    pub(super) fn stub_above(&self, name: &Name) -> Option<&Arc<Delegation>> {
        let stubs = self.stubs.iter().filter(|stub| name.is_within(&stub.zone));
        stubs.max_by_key(|stub| stub.zone.label_count())
    }

    /// Returns the deepest known delegation at or above `name`. The search ends at a stub zone,
    /// which overrides the public DNS, or else at the root hints.
    pub(super) fn closest(&self, name: &Name) -> Arc<Delegation> {
        let stub = self.stub_above(name);
        let mut zones =
            name.ancestors().take_while(|zone| stub.is_none_or(|stub| stub.zone != *zone));
        let cached = zones.find_map(|zone| self.get(&zone));
        cached.unwrap_or_else(|| stub.unwrap_or(&self.hints).clone())
    }

    /// Returns whether `delegation` is the bare root hints, which means that priming is due.
    pub(super) fn is_hints(&self, delegation: &Arc<Delegation>) -> bool {
        Arc::ptr_eq(delegation, &self.hints)
    }

    /// Caches the NS records and glue from a priming response (RFC 8109), keeping the hints as
    /// further addresses. If priming failed, `listed` is `None` and the hints are cached alone, so
    /// that not every question primes again.
    pub(super) fn insert_root(&self, listed: Option<(&Rrset, &[Rrset])>) -> Arc<Delegation> {
        let root = Delegation {
            zone: Name::root(),
            servers: listed.map(|(ns, glue)| name_servers(ns, glue)).unwrap_or_default(),
            configured: self.hints.configured.clone(),
            ds: None,
            received: self.clock.now(),
            expires: None,
        };
        let ttl = listed.map_or(0, |(ns, _)| self.ttl.positive(ns.ttl));
        self.insert(root, ttl.max(limits::MAX_FAILURE_TTL))
    }

    /// Caches the delegation in a referral. It expires no later than its glue or its parent, so a
    /// revoked zone cannot live on through its subzones (CVE-2022-30698).
    pub(super) fn insert_referral(
        &self,
        parent: &Delegation,
        referral: Referral,
    ) -> Arc<Delegation> {
        let Referral { ns, glue, ds } = referral;
        let now = self.clock.now();
        let ttl = self.ttl.positive(glue.iter().map(|set| set.ttl).fold(ns.ttl, u32::min));
        let ttl = ttl.min(self.seconds_left(parent));
        let expires = Some(now + Duration::from_secs(ttl.into()));
        let servers = name_servers(&ns, &glue);
        let zone = ns.name;
        let delegation =
            Delegation { zone, servers, configured: vec![], ds, received: now, expires };
        self.insert(delegation, ttl)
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
    pub(super) fn ds_from_referral(&self, zone: &Name) -> Option<LookupResult> {
        let delegation = self.get(zone)?;
        let mut lookup = delegation.ds.clone()?;
        let age = self.clock.now().saturating_duration_since(delegation.received).as_secs();
        // The records still carry their original TTLs, so this cap accounts for their age.
        lookup.signature_ttl = lookup.ttl(self.ttl).checked_sub(age as u32)?;
        Some(lookup)
    }

    /// Returns any glue for `server` in the cached delegations of the zones above it.
    pub(super) fn glue_for(&self, server: &Name) -> Vec<IpAddr> {
        let glue = |delegation: Arc<Delegation>| {
            let listed = delegation.servers.iter().find(|listed| listed.name == *server)?;
            Some(listed.glue.clone())
        };
        let cuts = server.ancestors().filter_map(|zone| self.get(&zone));
        cuts.take(limits::GLUE_LOOKUPS).find_map(glue).unwrap_or_default()
    }

    pub(super) fn bytes(&self) -> u64 {
        self.cuts.bytes()
    }
}
