//! Where the answers come from.

use std::sync::Arc;

use odoh_resolver::Checker;
use odoh_transport::client::Client;
use odoh_wire::{Answer, Question};

/// All of a query that bears on its answer. Equal look-ups share a cache entry and an upstream call.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lookup {
    pub question: Question,
    pub dnssec_ok: bool,
    pub checking_disabled: bool,
}

/// What a service needs to reach others than its upstream, and to check what they say.
pub struct Outreach {
    /// For lists and for resolvers. It must not find their hosts through the service itself.
    pub client: Arc<Client>,
    pub checker: Checker,
    /// Whether the upstream's answers are validated too, rather than believed.
    pub checks_upstream: bool,
}

pub trait Upstream: Send + Sync + 'static {
    /// Gives an answer within 10 s, with its TTLs in bounds. A failure is a SERVFAIL with its reason.
    ///
    /// When an answer is being prefetched, `min_ttl_left` is more than the cached one has left: an
    /// upstream with a cache of its own should not give that one again.
    fn resolve(&self, lookup: &Lookup, min_ttl_left: u32) -> impl Future<Output = Answer> + Send;
}
