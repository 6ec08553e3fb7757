//! The cache of delegations, in which each iteration finds the zone to start from.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use odoh_wire::{DNS_PORT, Name, Rrset, TtlBounds};
use tokio::time::Instant;

use super::delegation::{Delegation, NameServer, Referral, name_servers};
use super::question_state::QuestionState;
use crate::cache::{Share, TtlCache};
use crate::lookup::{Content, LookupResult};
use crate::{Clock, FlushScope, Settings, limits};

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
