//! One target's keys: which one a path uses, and which way of fetching is open.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rand::rngs::StdRng;

use super::direct::DirectKey;
use super::lease::{Allowance, Lease, RefetchRate};
use super::proxy::ProxyKey;
use super::relay::{RelayKey, Tunnel};
use super::saved::{SavedKey, SavedRelayKey, SavedTarget};
use super::survey::Survey;
use crate::oblivious::error::AttemptError;
use crate::oblivious::machine::health::Health;
use crate::oblivious::machine::types::{Key, KeySource, RelayId};

/// The way to a key for a target that no tunnel leads to. The settings choose it.
pub(super) enum Fallback {
    None,
    Proxy(ProxyKey),
    Direct(DirectKey),
}

/// A first relay and a target. Each such pair has its own key, that of the relay's copy.
pub(super) struct Pair {
    pub(super) confirmed: RelayKey,
    /// The key that was rejected through this relay, and when. The relay may have made the
    /// rejection up, so it holds for this pair alone.
    pub(super) rejected: Option<(Key, Instant)>,
    /// Each relay has its own allowance, so that one that fakes rejections uses up no other's.
    pub(super) allowance: Allowance,
}

impl Pair {
    pub(super) fn restore(
        relay: RelayId,
        saved: SavedRelayKey,
        rate: RefetchRate,
        now: Instant,
        rng: &mut StdRng,
    ) -> Self {
        let mut confirmed = RelayKey::new(relay, now);
        confirmed.has_worked = saved.has_worked;
        confirmed.lease = saved.key.map(|key| lease(key, KeySource::Relay, now, rng));
        if saved.lacks_tunnel {
            confirmed.tunnel = Tunnel::Absent;
        } else if saved.has_worked {
            confirmed.tunnel = Tunnel::Present;
        }
        Self { confirmed, rejected: None, allowance: Allowance::new(rate, now) }
    }

    pub(super) fn has_rejected(&self, key: &Key) -> bool {
        self.rejected.as_ref().is_some_and(|(rejected, _)| rejected == key)
    }
}

pub(super) fn lease(saved: SavedKey, source: KeySource, now: Instant, rng: &mut StdRng) -> Lease {
    Lease::new(Key { config: saved.config, source }, saved.time_left, now, rng)
}

pub(super) struct TargetKeys {
    pub(super) pairs: BTreeMap<RelayId, Pair>,
    pub(super) fallback: Fallback,
    /// The settings allow keys to be fetched through relays.
    pub(super) uses_relays: bool,
    /// Whether the fallback's key may be used, as `update_fallback` last found.
    pub(super) is_fallback_open: bool,
    /// Whether the fallback may also fetch a key.
    pub(super) may_fallback_fetch: bool,
}

impl TargetKeys {
    fn relay_keys(&self) -> impl Iterator<Item = (RelayId, &RelayKey)> + Clone {
        self.pairs.iter().map(|(relay, pair)| (*relay, &pair.confirmed))
    }

    /// Returns whether some relay has turned out to have no tunnel, so that the fallback matters.
    pub(super) fn has_plain_relay(&self) -> bool {
        self.relay_keys().any(|(_, key)| key.tunnel == Tunnel::Absent)
    }

    /// Decides whether the fallback may fetch a key, and whether its key may be used.
    ///
    /// A fetch that fails beyond a relay never allows a direct one, or the target could bring that
    /// about. But any relay can claim a tunnel and then fail, so until its tunnel has worked, a key
    /// that is already held stays in use.
    pub(super) fn update_fallback(&mut self, survey: &Survey) {
        let lacks_tunnel = |relay, key: &RelayKey| match key.tunnel {
            Tunnel::Absent => true,
            Tunnel::Unknown => survey.found_nothing(relay),
            Tunnel::Present => false,
        };
        let is_unreachable =
            |key: &RelayKey| key.health.error().is_some_and(AttemptError::blames_first_relay);
        let is_empty_claim = |key: &RelayKey| {
            key.tunnel == Tunnel::Present && !key.has_worked && !key.health.is_up()
        };
        let all = |holds: &dyn Fn(RelayId, &RelayKey) -> bool| {
            !self.uses_relays
                || (self.has_plain_relay() && self.relay_keys().all(|(id, key)| holds(id, key)))
        };
        // Blocking or replacing a relay whose tunnel has worked must not bring the address out.
        let never_had_tunnel = |id, key: &RelayKey| lacks_tunnel(id, key) && !key.has_worked;
        let may_fetch = match self.fallback {
            Fallback::None => false,
            Fallback::Proxy(_) => {
                all(&|id, key| lacks_tunnel(id, key) || is_unreachable(key) || is_empty_claim(key))
            }
            Fallback::Direct(_) => all(&never_had_tunnel),
        };
        let keeps_key = matches!(&self.fallback, Fallback::Direct(direct) if direct.for_probes().is_some())
            && all(&|id, key| never_had_tunnel(id, key) || is_empty_claim(key));
        self.is_fallback_open = may_fetch || keeps_key;
        self.may_fallback_fetch = may_fetch;
    }

    pub(super) fn direct(&self) -> Option<&DirectKey> {
        match &self.fallback {
            Fallback::Direct(direct) if self.is_fallback_open => Some(direct),
            _ => None,
        }
    }

    /// Returns the relays whose confirmed keys may be used through `relay`.
    ///
    /// A relay with a tunnel has a key that all its clients share, and no other will do. Any other
    /// relay can carry a key that was confirmed elsewhere.
    fn sources(&self, relay: RelayId) -> impl Iterator<Item = &RelayKey> {
        let own = self.pairs.get(&relay);
        let has_tunnel = own.is_some_and(|own| own.confirmed.tunnel == Tunnel::Present);
        self.relay_keys().filter(move |(id, _)| *id == relay || !has_tunnel).map(|(_, key)| key)
    }

    /// Returns the key that the settings allow through `relay`, even if it has been rejected.
    pub(super) fn current(&self, relay: RelayId, now: Instant) -> Option<&Key> {
        let fallback = match &self.fallback {
            _ if !self.is_fallback_open => None,
            Fallback::None => None,
            Fallback::Proxy(proxy) => proxy.lease.as_ref().and_then(|lease| lease.key(now)),
            Fallback::Direct(direct) => direct.for_probes(),
        };
        fallback.or_else(|| {
            let leases = self.sources(relay).filter_map(|source| source.lease.as_ref());
            let valid = leases.filter(|lease| lease.key(now).is_some());
            valid.max_by_key(|lease| lease.obtained).map(|newest| &newest.key)
        })
    }

    /// Returns the key that users' names take through `relay`.
    pub(super) fn for_names(&self, relay: RelayId, now: Instant) -> Option<&Key> {
        let key = self.current(relay, now)?;
        let is_rejected = self.is_resting() || self.pairs.get(&relay)?.has_rejected(key);
        (!is_rejected).then_some(key)
    }

    /// Returns whether the target must do without names until its key is fetched directly.
    pub(super) fn is_resting(&self) -> bool {
        self.direct().is_some_and(|direct| direct.for_names().is_none())
    }

    /// Returns whether a relay is about to bring a key, or to show that the saved one may be used.
    pub(super) fn expects_key(&self) -> bool {
        let is_promising = |key: &RelayKey| key.is_fetching() && key.health.is_up();
        !self.is_fallback_open && self.relay_keys().any(|(_, key)| is_promising(key))
    }

    pub(super) fn is_fetching(&self) -> bool {
        let fallback_is_fetching = match &self.fallback {
            Fallback::None => false,
            Fallback::Proxy(proxy) => proxy.is_fetching,
            Fallback::Direct(direct) => direct.is_fetching,
        };
        fallback_is_fetching || self.relay_keys().any(|(_, key)| key.is_fetching())
    }

    /// Returns the records of the ways that could bring a key for use through `relay`.
    pub(super) fn ways(&self, relay: RelayId) -> Vec<&Health> {
        match &self.fallback {
            Fallback::Proxy(proxy) if self.is_fallback_open => vec![&proxy.health],
            Fallback::Direct(direct) if self.may_fallback_fetch => vec![&direct.health],
            _ => {
                let mut sources: Vec<_> = self.sources(relay).collect();
                // "No tunnel" is the least telling of errors.
                sources.sort_by_key(|key| key.tunnel == Tunnel::Absent);
                sources.into_iter().map(|key| &key.health).collect()
            }
        }
    }

    /// Has `key` fetched again, wherever it came from, if the allowance of `relay` permits.
    pub(super) fn refetch(&mut self, relay: RelayId, key: &Key, now: Instant) {
        let holds = |lease: &Option<Lease>| {
            lease.as_ref().is_some_and(|lease| lease.key == *key && lease.renew_at > now)
        };
        let is_held = self.relay_keys().any(|(_, source)| holds(&source.lease))
            || matches!(&self.fallback, Fallback::Proxy(proxy) if holds(&proxy.lease));
        if !is_held || !self.pairs.get_mut(&relay).is_some_and(|pair| pair.allowance.take(now)) {
            return;
        }
        for pair in self.pairs.values_mut().filter(|pair| holds(&pair.confirmed.lease)) {
            pair.confirmed.renew_now(now);
        }
        if let Fallback::Proxy(ProxyKey { lease: Some(lease), .. }) = &mut self.fallback {
            lease.renew_at = now;
        }
    }

    pub(super) fn sleep(&mut self, slept: Duration, now: Instant, rng: &mut StdRng) {
        for pair in self.pairs.values_mut() {
            pair.confirmed.sleep(slept, now);
        }
        match &mut self.fallback {
            Fallback::Proxy(ProxyKey { lease: Some(lease), .. }) => lease.sleep(slept, now),
            Fallback::Direct(direct) => direct.sleep(slept, now, rng),
            _ => {}
        }
    }

    pub(super) fn saved(&self, now: Instant) -> SavedTarget {
        let saved_key = |lease: &Option<Lease>| {
            let lease = lease.as_ref()?;
            Some(SavedKey {
                config: lease.key(now)?.config.clone(),
                time_left: lease.expires - now,
            })
        };
        let mut saved = SavedTarget::default();
        for (relay, key) in self.relay_keys() {
            let relay_key = SavedRelayKey {
                has_worked: key.has_worked,
                lacks_tunnel: key.tunnel == Tunnel::Absent,
                key: saved_key(&key.lease),
            };
            saved.relays.insert(relay, relay_key);
        }
        match &self.fallback {
            Fallback::None => {}
            Fallback::Proxy(proxy) => saved.proxy = saved_key(&proxy.lease),
            Fallback::Direct(direct) => saved.direct = Some(direct.saved(now)),
        }
        saved
    }
}
