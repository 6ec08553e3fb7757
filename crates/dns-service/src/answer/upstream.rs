//! Where the answers come from.

use odoh_wire::{Answer, Question};

/// All of a query that bears on its answer. Equal look-ups share a cache entry and an upstream call.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lookup {
    pub question: Question,
    pub dnssec_ok: bool,
    pub checking_disabled: bool,
}

pub trait Upstream: Send + Sync + 'static {
    /// Gives an answer within 10 s, with its TTLs in bounds. A failure is a SERVFAIL with its reason.
    ///
    /// When an answer is being prefetched, `min_ttl_left` is more than the cached one has left: an
    /// upstream with a cache of its own should not give that one again.
    fn resolve(&self, lookup: &Lookup, min_ttl_left: u32) -> impl Future<Output = Answer> + Send;
}
