//! Zone cuts, as the parent states them.
//!
//! A child's own NS records are never used to reach it. So it cannot prolong its delegation (ghost
//! domains), and an NS set smuggled in beside an answer redirects nothing.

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

pub(super) struct Delegation {
    pub(super) zone: Name,
    pub(super) servers: Vec<NameServer>,
    /// A stub zone's servers, or the root hints.
    pub(super) configured: Vec<SocketAddr>,
    /// The DS records or their denial, if the referral had either.
    ds: Option<LookupResult>,
    received: Instant,
    /// `None` for the root and for stub zones, which no parent can take back.
    expires: Option<Instant>,
}

pub(super) struct NameServer {
    pub(super) name: Name,
    /// Good for this delegation alone, and never an answer.
    pub(super) glue: Vec<IpAddr>,
}

impl Delegation {
    /// Whether the zone may be signed, so that its servers must go on being asked with EDNS.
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

pub(super) struct DelegationCache {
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

    pub(super) fn stub_above(&self, name: &Name) -> Option<&Arc<Delegation>> {
        let stubs = self.stubs.iter().filter(|stub| name.is_within(&stub.zone));
        stubs.max_by_key(|stub| stub.zone.label_count())
    }

    /// The deepest known cut at or above `name`.
    pub(super) fn closest(&self, name: &Name) -> Arc<Delegation> {
        let stub = self.stub_above(name);
        let mut zones =
            name.ancestors().take_while(|zone| stub.is_none_or(|stub| stub.zone != *zone));
        let cached = zones.find_map(|zone| self.get(&zone));
        cached.unwrap_or_else(|| stub.unwrap_or(&self.hints).clone())
    }

    pub(super) fn is_hints(&self, delegation: &Arc<Delegation>) -> bool {
        Arc::ptr_eq(delegation, &self.hints)
    }

    /// Keeps the root's own list of its servers (RFC 8109), with the hints still beside it. If
    /// priming failed, the hints serve alone for a while.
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

    /// No cut outlives its glue or its parent.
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

    pub(super) fn record_no_cut(&self, name: &Name, within: &Delegation, ttl: u32) {
        let ttl = ttl.min(self.seconds_left(within));
        self.cuts.insert(name.clone(), None, ttl, name.wire().len());
    }

    pub(super) fn is_no_cut(&self, name: &Name) -> bool {
        matches!(self.cuts.get(name), Some((None, _)))
    }

    pub(super) fn ds_from_referral(&self, zone: &Name) -> Option<LookupResult> {
        let delegation = self.get(zone)?;
        let mut lookup = delegation.ds.clone()?;
        let age = self.clock.now().saturating_duration_since(delegation.received).as_secs();
        lookup.signature_ttl = lookup.ttl(self.ttl).checked_sub(age as u32)?;
        Some(lookup)
    }

    /// The glue that a name server's own zone was delegated with.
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
