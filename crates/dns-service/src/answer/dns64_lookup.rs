//! Makes the look-ups from which [`dns64`](super::dns64) builds an answer.

use std::sync::Arc;

use odoh_fair::Holder;
use odoh_wire::{Answer, ErrorCode, Rcode, Rtype};

use crate::answer::dns64::{lacks_ipv6, synthesise};
use crate::answer::service::Service;
use crate::answer::snapshot::{Decision, Snapshot};
use crate::answer::upstream::Upstream;
use crate::cache::memory::{Freshness, Key};
use crate::clock::Timestamp;

impl<U: Upstream> Service<U> {
    /// Resolves a question to which [`scope_of`](super::dns64::scope_of) has given a scope.
    pub(super) async fn resolve_with_dns64(
        self: &Arc<Self>,
        key: &Key,
        snapshot: &Snapshot,
        min_ttl_left: u32,
    ) -> Answer {
        let prefix = async { snapshot.settings.nat64.as_ref()?.settled_prefix().await };
        if key.lookup.question.rtype == Rtype::PTR {
            // The name may not leave this machine before it is known not to hold the prefix.
            prefix.await;
            return self.resolve_reverse(key, snapshot, min_ttl_left).await;
        }
        // Both look-ups go through the cache, where the app's own query for A records usually is.
        let native = self.cached_or_fetched(key.native(Rtype::AAAA), min_ttl_left).await;
        if !lacks_ipv6(&native) {
            return native;
        }
        let Some(prefix) = prefix.await else { return native };
        let ipv4 = self.cached_or_fetched(key.native(Rtype::A), min_ttl_left).await;
        synthesise(native, ipv4, prefix)
    }

    /// Decides a reverse look-up again, now that the prefix is known.
    async fn resolve_reverse(
        self: &Arc<Self>,
        key: &Key,
        snapshot: &Snapshot,
        min_ttl_left: u32,
    ) -> Answer {
        let mut key = key.native(Rtype::PTR);
        let (decision, chain) = snapshot.decide(&key.lookup.question, key.lookup.dnssec_ok);
        let Some(chain) = chain else { return self.cached_or_fetched(key, min_ttl_left).await };
        key.lookup.question = chain.question;
        let mut answer = match decision {
            Decision::Answer(answer) => answer,
            Decision::Block | Decision::Resolve(_) => {
                self.cached_or_fetched(key, min_ttl_left).await
            }
        };
        answer.records.splice(..0, chain.aliases);
        Answer { authentic: false, ..answer }
    }

    async fn cached_or_fetched(self: &Arc<Self>, key: Key, min_ttl_left: u32) -> Answer {
        let question = key.lookup.question.clone();
        let now = Timestamp::now();
        let fresh = self
            .cache
            .get(&key)
            .filter(|entry| matches!(entry.freshness(now), Some(Freshness::Fresh { .. })));
        let cached = fresh.and_then(|entry| entry.decode(&question, now));
        if let Some(answer) = cached.filter(|answer| answer.ttl(question.rtype) >= min_ttl_left) {
            return answer;
        }
        // The look-up that needs this one already counts toward its asker's share.
        let ticket = self.fetch(key, min_ttl_left, Holder::LOCAL);
        let fetched = async { ticket.ok()?.wait().await.ok() };
        let answer = fetched.await.and_then(|entry| entry.decode(&question, Timestamp::now()));
        answer.unwrap_or_else(|| {
            Answer::error(Rcode::SERVFAIL, ErrorCode::OTHER.because("too many queries in flight"))
        })
    }
}
