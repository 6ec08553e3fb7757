//! A second-level answer cache that replicas share through Redis or Valkey.
//!
//! The [`store`] is not trusted, so [`seal`] hashes every key and encrypts every value.

mod link;
mod read_limit;
mod routes;
mod seal;
mod section;
mod store;
mod sweep;
pub(crate) mod topology;

use std::sync::Arc;

use odoh_daemon::Running;
use odoh_dns_service::Lookup;
use odoh_resolver::{Clock, FlushScope, SystemClock};
use odoh_wire::{Answer, Name};
use parking_lot::RwLock;

use crate::keys::Keys;
use link::StoreError;
use seal::{CacheSecret, Forged, SettingsDigest};
pub(crate) use section::{SharedCacheSection, SharedCacheSettings};
use store::{Outcomes, Store, Unavailable};

/// The running shared cache.
pub(crate) struct SharedCache {
    store: Arc<Store>,
    settings_digest: SettingsDigest,
    /// The source of the cache's secret, which changes whenever the seed is replaced.
    keys: Arc<Keys>,
    lookups: Outcomes,
    /// The zones whose answers are neither read from the store nor written to it.
    bypassed: RwLock<FlushScope>,
}

/// Returns whether `scope` covers the name that was asked for, or one that its aliases lead to.
fn involves(scope: &FlushScope, asked: &Name, answer: &Answer) -> bool {
    let mut targets = answer.alias_targets();
    !scope.is_empty() && (scope.covers(asked) || targets.any(|name| scope.covers(&name)))
}

impl SharedCache {
    /// Starts connecting in the background, and registers the metrics.
    pub(crate) fn start(
        SharedCacheSettings { store, settings_digest }: SharedCacheSettings,
        keys: Arc<Keys>,
        running: &mut Running,
    ) -> Self {
        let store = Arc::new(store);
        let lookups = Outcomes::default();
        let mut register =
            |name: &str, help: &str, family: &Outcomes, outcomes: &[&'static str]| {
                // Each series is exported from the start, at zero.
                for outcome in outcomes {
                    family.get_or_create_owned(&[("outcome", outcome)]);
                }
                running.metrics().register(name, help, family.clone());
            };
        register(
            "odoh_shared_cache_lookups",
            "Look-ups in the shared cache, by outcome",
            &lookups,
            &["hit", "miss", "unavailable", "forged"],
        );
        register(
            "odoh_shared_cache_writes",
            "Writes to the shared cache, by outcome",
            &store.writes,
            &["stored", "refused", "unavailable"],
        );
        let connected = store.clone();
        running.tasks().spawn(async move { connected.keep_connected().await });
        Self { store, settings_digest, keys, lookups, bypassed: RwLock::default() }
    }

    /// Stops sharing the answers within `scope`, in place of those of any earlier call.
    pub(crate) fn bypass(&self, scope: FlushScope) {
        *self.bypassed.write() = scope;
    }

    /// Deletes the answers within `scope` from the store, and returns their number. Entries that
    /// were sealed under another seed are not ours, and stay.
    pub(crate) async fn flush(&self, scope: &FlushScope) -> Result<usize, StoreError> {
        let Some(secret) = self.keys.cache_secret().map(CacheSecret) else { return Ok(0) };
        let is_unwanted = |key: &str, value| {
            let Ok((_, _, reply)) = secret.decrypt(key, value) else { return false };
            let asked = reply.question.clone();
            asked.is_some_and(|asked| involves(scope, &asked.name, &Answer::from_reply(reply)))
        };
        sweep::sweep(&self.store.primaries()?, is_unwanted).await
    }

    /// Returns the shared answer if it has at least `min_ttl_left` seconds to live. Otherwise
    /// awaits `resolve`, and shares its answer with the other replicas.
    pub(crate) async fn get_or_resolve(
        &self,
        lookup: &Lookup,
        min_ttl_left: u32,
        resolve: impl Future<Output = Answer>,
    ) -> Answer {
        let Some(secret) = self.keys.cache_secret().map(CacheSecret) else { return resolve.await };
        let key = secret.key(&self.settings_digest, lookup);
        let (outcome, found) = match self.store.get(&key).await {
            Ok(Some(value)) => match secret.open(&key, value, SystemClock.unix_time()) {
                Ok(Some(answer)) if answer.ttl(lookup.question.rtype) >= min_ttl_left => {
                    ("hit", Some(answer))
                }
                Ok(_) => ("miss", None),
                Err(Forged) => ("forged", None),
            },
            Ok(None) => ("miss", None),
            Err(Unavailable) => ("unavailable", None),
        };
        self.lookups.get_or_create(&[("outcome", outcome)]).inc();
        let is_bypassed =
            |answer: &Answer| involves(&self.bypassed.read(), &lookup.question.name, answer);
        if let Some(answer) = found.filter(|answer| !is_bypassed(answer)) {
            return answer;
        }
        // An anchor that ends during the look-up may still have let its answer through.
        let bypassed_before = self.bypassed.read().clone();
        let answer = resolve.await;
        if is_bypassed(&answer) || involves(&bypassed_before, &lookup.question.name, &answer) {
            return answer;
        }
        if let Some((value, ttl)) =
            secret.seal(&key, lookup, &answer, SystemClock.unix_time(), &mut rand::rng())
        {
            // The store gets a rounded TTL, as the exact one would hint at the name.
            self.store.set(&key, &value, u64::from(ttl).next_power_of_two());
        }
        answer
    }
}
