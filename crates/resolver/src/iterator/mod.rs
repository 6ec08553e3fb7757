//! Finds the servers that hold a name, and asks them. Knows nothing of validation.
//!
//! A `descent` walks down the delegations. At each it makes an `inquiry` of that zone's servers,
//! whose `addresses` may take descents of their own. `health` chooses among them, `sender` sends,
//! and `scrub` decides what a reply may be believed about.

mod addresses;
mod delegation;
mod infra_cache;
mod iteration;
mod minimise;
mod scrub;
mod sender;
mod zone_query;

use std::sync::Arc;

use odoh_wire::{Name, Rtype, TtlBounds};

use crate::budget::Budget;
use crate::cache::{Share, TtlCache};
use crate::lookup::LookupResult;
use crate::trace::Tracer;
use crate::{AddressPolicy, Clock, Settings, Transport};
use addresses::Addresses;
use delegation::DelegationCache;
use infra_cache::InfraCache;
pub(crate) use iteration::{Iteration, Progress};
pub(crate) use scrub::Reply;
use sender::Sender;

pub(crate) struct IterativeResolver {
    delegations: DelegationCache,
    addresses: TtlCache<(Name, Rtype), Addresses>,
    infra_cache: Arc<InfraCache>,
    sender: Sender,
    policy: AddressPolicy,
    minimise: bool,
    ttl: TtlBounds,
    tracer: Tracer,
}

impl IterativeResolver {
    pub(crate) fn new(
        settings: &Settings,
        transport: Arc<dyn Transport>,
        clock: Arc<dyn Clock>,
        tracer: Tracer,
    ) -> Self {
        let infra_cache =
            Arc::new(InfraCache::new(Share::Servers.of(settings.cache_bytes), clock.clone()));
        Self {
            delegations: DelegationCache::new(settings, clock.clone()),
            addresses: TtlCache::new(Share::Addresses.of(settings.cache_bytes), clock.clone()),
            sender: Sender::new(transport, infra_cache.clone(), clock, tracer.clone()),
            infra_cache,
            policy: settings.addresses,
            minimise: settings.qname_minimisation,
            ttl: settings.ttl,
            tracer,
        }
    }

    pub(crate) fn descend<'a>(
        &'a self,
        name: &Name,
        rtype: Rtype,
        budget: &'a Budget,
    ) -> Iteration<'a> {
        Iteration::new(self, name, rtype, budget, &[])
    }

    /// What the referral to `zone` said about its DS records. Not validated.
    pub(crate) fn ds_from_referral(&self, zone: &Name) -> Option<LookupResult> {
        self.delegations.ds_from_referral(zone)
    }

    pub(crate) fn stub_above(&self, name: &Name) -> Option<Name> {
        self.delegations.stub_above(name).map(|stub| stub.zone.clone())
    }

    /// Whether the reply's zone is the one that we would ask about `name`, as far as we know.
    pub(crate) fn may_answer(&self, reply: &Reply, name: &Name) -> bool {
        self.delegations.closest(name).zone == reply.zone
    }

    pub(crate) fn timeouts(&self) -> u64 {
        self.sender.timeouts()
    }

    pub(crate) fn cache_bytes(&self) -> u64 {
        self.delegations.bytes() + self.addresses.bytes() + self.infra_cache.bytes()
    }
}
