//! Connects the DNS service to the recursive resolver.

use std::sync::Arc;

use odoh_dns_service::{Lookup, Upstream};
use odoh_fair::Holder;
use odoh_resolver::{Options, Resolver};
use odoh_wire::{Answer, ErrorCode, Rcode};

use crate::errors::ErrorCounts;
use crate::shared_cache::SharedCache;

/// Answers what the DNS service cannot answer itself: from the shared cache if there is one, and
/// otherwise by recursion.
pub(crate) struct RecursiveUpstream {
    pub(crate) resolver: Arc<Resolver>,
    pub(crate) shared: Option<Arc<SharedCache>>,
    pub(crate) errors: ErrorCounts,
}

impl Upstream for RecursiveUpstream {
    async fn resolve(&self, lookup: &Lookup, min_ttl_left: u32) -> Answer {
        self.resolve_for(Holder::LOCAL, lookup, min_ttl_left).await
    }

    async fn resolve_for(&self, holder: Holder, lookup: &Lookup, min_ttl_left: u32) -> Answer {
        match &self.shared {
            Some(shared) => {
                // Boxed, so that a target without a shared cache does not pay for the larger
                // future.
                let recurse = self.recurse(holder, lookup, min_ttl_left);
                Box::pin(shared.get_or_resolve(lookup, min_ttl_left, recurse)).await
            }
            None => self.recurse(holder, lookup, min_ttl_left).await,
        }
    }

    fn resolver(&self) -> Option<&Resolver> {
        Some(&self.resolver)
    }
}

impl RecursiveUpstream {
    async fn recurse(&self, holder: Holder, lookup: &Lookup, min_ttl_left: u32) -> Answer {
        let options = Options { checking_disabled: lookup.checking_disabled, min_ttl_left };
        let resolution = self.resolver.resolve_for(holder, &lookup.question, options).await;
        resolution.outcome.unwrap_or_else(|failure| {
            tracing::debug!("SERVFAIL: {failure}");
            let error = failure.extended_error();
            self.errors.count(match error.code {
                code if code.is_bogus() => "dnssec_bogus",
                ErrorCode::NO_REACHABLE_AUTHORITY => "no_reachable_authority",
                _ => "unresolved",
            });
            Answer::error(Rcode::SERVFAIL, error)
        })
    }
}
