//! The sources of answers that a daemon hands to its service.

use std::sync::Arc;

use odoh_fair::Holder;
use odoh_resolver::{Resolver, StubValidator};
use odoh_transport::client::Client;
use odoh_wire::{Answer, Question};

/// The parts of a query that affect its answer. Equal look-ups share a cache entry and an upstream
/// call.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lookup {
    /// The name, type and class that are asked for.
    pub question: Question,
    /// The DO bit: whether the answer should include DNSSEC records.
    pub dnssec_ok: bool,
    /// The CD bit: whether the asker also accepts data that fails validation.
    pub checking_disabled: bool,
}

/// The means by which a [`Service`](crate::Service) forwards names, downloads lists and validates
/// answers.
pub struct Egress {
    /// The client for list downloads and for DoT and DoH resolvers. It must not resolve their host
    /// names through the service itself, which would be circular.
    pub client: Arc<Client>,
    /// The DNSSEC validator, for the forwarding rules that ask for validation.
    pub checker: StubValidator,
    /// Whether the answers of the [`Upstream`] are validated too, rather than trusted.
    pub checks_upstream: bool,
}

/// The default source of answers: an oblivious path in the client, and recursion in the target.
pub trait Upstream: Send + Sync + 'static {
    /// Returns an answer with its TTLs in bounds. A failure is a SERVFAIL with an extended error.
    /// The call must end within 10 s, unless [`overdue`](Self::overdue) does.
    ///
    /// For a prefetch, `min_ttl_left` exceeds the seconds that the cached answer has left. An
    /// upstream with its own cache should not return an answer that has less. Otherwise it is zero.
    fn resolve(&self, lookup: &Lookup, min_ttl_left: u32) -> impl Future<Output = Answer> + Send;

    /// Returns an answer as [`resolve`](Self::resolve) does. An upstream with limits of its own
    /// counts the work toward the share of `holder`.
    fn resolve_for(
        &self,
        _holder: Holder,
        lookup: &Lookup,
        min_ttl_left: u32,
    ) -> impl Future<Output = Answer> + Send {
        self.resolve(lookup, min_ttl_left)
    }

    /// Completes when a query that arrives now should wait no longer, with the failure to reply.
    ///
    /// The look-up goes on and its answer is cached, so that the application's retry succeeds.
    fn overdue(&self) -> impl Future<Output = Answer> + Send {
        std::future::pending()
    }

    /// Returns the recursive resolver, if the upstream has one. Its delegations, keys and
    /// round-trip times are then saved with the answer cache.
    fn resolver(&self) -> Option<&Resolver> {
        None
    }
}
