//! The iterator's state: what all questions share, and what one iteration carries with it.

use std::net::IpAddr;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use odoh_wire::{Name, Rtype, TtlBounds};
use tokio::sync::Semaphore;

use super::delegation_cache::DelegationCache;
use super::infra_cache::InfraCache;
use super::question_state::QuestionState;
use super::reply::Reply;
use super::sender::Sender;
use crate::cache::{Share, TtlCache};
use crate::lookup::LookupResult;
use crate::trace::Tracer;
use crate::{AddressPolicy, Clock, Failure, FlushScope, Settings, Transport, limits};

/// A name server's addresses of one family.
///
/// They are not validated, because a wrong address cannot make forged data pass validation. They
/// are therefore cached apart from the records that answer questions.
pub(super) type Addresses = Arc<[IpAddr]>;

/// A request for a name server's A or AAAA records.
pub(super) struct AddressQuery {
    pub(super) server: Name,
    pub(super) rtype: Rtype,
    /// Whether to stop at a referral that has glue for the server.
    pub(super) accepts_glue: bool,
}

/// The result of an [`AddressQuery`].
pub(super) enum Fetched {
    Addresses(Addresses),
    /// A delegation on the way has glue for the server.
    Glue,
}

/// A function that answers an [`AddressQuery`].
pub(super) type FetchAddresses =
    for<'a> fn(Context<'a>, AddressQuery) -> BoxFuture<'a, Result<Fetched, Failure>>;

/// What an iteration passes to the queries that it makes.
#[derive(Clone, Copy)]
pub(super) struct Context<'a> {
    pub(super) iterator: &'a IterativeResolver,
    pub(super) state: &'a QuestionState,
    /// The zones that are waiting for this iteration to find their name servers' addresses. Empty
    /// for a client's own question. Used to detect dependency loops and to limit nesting.
    pub(super) dependent_zones: &'a [Name],
    /// Starts a nested iteration. It is passed in so that the lower layers need not depend on the
    /// iteration that calls them.
    pub(super) fetch_addresses: FetchAddresses,
}

/// The caches, sender and settings that all iterations share.
pub(crate) struct IterativeResolver {
    pub(super) delegations: DelegationCache,
    pub(super) addresses: TtlCache<(Name, Rtype), Addresses>,
    pub(super) infra_cache: Arc<InfraCache>,
    pub(super) sender: Sender,
    pub(super) policy: AddressPolicy,
    pub(super) minimise: bool,
    pub(super) ttl: TtlBounds,
    /// A permit for each question whose background work may run.
    pub(super) background_tasks: Arc<Semaphore>,
    pub(crate) clock: Arc<dyn Clock>,
    pub(super) tracer: Tracer,
}

impl IterativeResolver {
    pub(crate) fn new(
        settings: &Settings,
        transport: Arc<dyn Transport>,
        clock: Arc<dyn Clock>,
        tracer: Tracer,
    ) -> Self {
        let infra_cache = Arc::new(InfraCache::new(settings.cache_bytes, clock.clone()));
        Self {
            delegations: DelegationCache::new(settings, clock.clone()),
            addresses: TtlCache::new(Share::Addresses.of(settings.cache_bytes), clock.clone()),
            sender: Sender::new(transport, infra_cache.clone(), clock.clone(), tracer.clone()),
            infra_cache,
            policy: settings.addresses,
            minimise: settings.qname_minimisation,
            ttl: settings.ttl,
            background_tasks: Arc::new(Semaphore::new(limits::BACKGROUND_TASKS)),
            clock,
            tracer,
        }
    }

    /// Returns the types of address that may be queried, the more promising one first.
    pub(super) fn address_types(&self) -> impl Iterator<Item = Rtype> + use<> {
        let mut types = [(self.policy.ipv4, Rtype::A), (self.policy.ipv6, Rtype::AAAA)];
        if self.infra_cache.is_family_down(false) && !self.infra_cache.is_family_down(true) {
            types.reverse();
        }
        types.into_iter().filter_map(|(is_enabled, rtype)| is_enabled.then_some(rtype))
    }

    pub(super) fn cache_addresses(&self, server: &Name, rtype: Rtype, found: &Addresses, ttl: u32) {
        let bytes = server.wire().len() + size_of_val(&**found);
        self.addresses.insert((server.clone(), rtype), found.clone(), ttl, bytes);
    }

    /// Returns what the referral to `zone` said about its DS records, without validating it.
    pub(crate) fn ds_from_referral(
        &self,
        zone: &Name,
        state: &QuestionState,
    ) -> Option<LookupResult> {
        self.delegations.ds_from_referral(zone, state)
    }

    /// Returns whether the referral to `zone` had DS records, or `None` if no such referral is known.
    pub(crate) fn has_ds(&self, zone: &Name, state: &QuestionState) -> Option<bool> {
        Some(self.delegations.get(zone, state)?.has_ds)
    }

    /// Returns the apex of the deepest stub zone that contains `name`.
    pub(crate) fn stub_above(&self, name: &Name) -> Option<Name> {
        self.delegations.stub_above(name).map(|stub| stub.zone.clone())
    }

    /// Returns whether `reply` came from the closest known zone for `name`. If it did not, its
    /// records for that name must not be used.
    pub(crate) fn may_answer(&self, reply: &Reply, name: &Name, state: &QuestionState) -> bool {
        self.delegations.closest(name, state).zone == reply.zone
    }

    /// Forgets the delegations, name server addresses and server faults within `scope`.
    pub(crate) fn flush(&self, scope: &FlushScope) {
        self.delegations.flush(scope);
        self.addresses.remove_if(|(server, _), _| scope.covers(server));
        self.infra_cache.flush(scope);
    }

    /// Describes the deepest cached delegation at or above `name`.
    pub(crate) fn describe_delegation(&self, name: &Name) -> Option<String> {
        self.delegations.describe(name)
    }

    pub(crate) fn timeouts(&self) -> u64 {
        self.sender.timeouts()
    }

    pub(crate) fn cache_bytes(&self) -> u64 {
        self.delegations.bytes() + self.addresses.bytes() + self.infra_cache.bytes()
    }
}
