//! Which key a query is sealed to, and when and how keys are fetched.
//!
//! There are three ways to a key, in order of preference: through a `relay` that has the key
//! tunnel, through the user's `proxy`, and `direct`. `target` chooses among them for one target.

mod direct;
mod lease;
mod proxy;
mod relay;
mod saved;
mod survey;
mod target;

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;

use super::health::Pace;
use super::timer::Timer;
use super::types::{
    Action, Hints, Key, KeyList, KeyRequest, KeySource, Notice, PathId, RelayId, TargetId, Way,
};
use crate::config::KeyFetch as Mode;
use crate::oblivious::error::{AttemptError, KeyError};
pub(super) use direct::Cover;
use direct::{DirectKey, Urgency};
pub(crate) use lease::RefetchRate;
use proxy::ProxyKey;
use relay::{Progress, Tunnel};
pub(crate) use saved::{SavedDirectKey, SavedKey, SavedKeys, SavedRelayKey, SavedTarget};
use survey::Survey;
use target::{Fallback, Pair, TargetKeys};

/// The settings that decide how keys may be fetched.
#[derive(Clone, Copy)]
pub(crate) struct KeyPolicy {
    pub(crate) mode: Mode,
    pub(crate) has_proxy: bool,
    pub(crate) refetch: RefetchRate,
}

/// What the queries that cannot be sent are waiting for.
#[derive(Default)]
pub(super) struct Demand {
    /// The targets that they may go to.
    pub(super) targets: BTreeSet<TargetId>,
    /// The targets whose keys they want fetched directly if no target has one.
    pub(super) direct: BTreeSet<TargetId>,
}

pub(super) struct Keys {
    policy: KeyPolicy,
    targets: BTreeMap<TargetId, TargetKeys>,
    survey: Survey,
}

impl Keys {
    pub(super) fn new(policy: KeyPolicy) -> Self {
        Self { policy, targets: BTreeMap::new(), survey: Survey::default() }
    }

    /// Keeps the state of the relays and targets that stay, and takes new ones from `saved`.
    pub(super) fn set_paths(
        &mut self,
        paths: &[PathId],
        mut saved: SavedKeys,
        now: Instant,
        rng: &mut StdRng,
    ) {
        let policy = self.policy;
        let is_first_start = self.targets.is_empty() && !saved.targets.values().any(has_key);
        self.survey.proven.append(&mut saved.tunnel_relays);
        self.targets.retain(|id, target| {
            target
                .pairs
                .retain(|relay, _| paths.iter().any(|p| (p.relay, p.target) == (*relay, *id)));
            !target.pairs.is_empty()
        });
        for path in paths {
            let saved = saved.targets.entry(path.target).or_default();
            let target = self.targets.entry(path.target).or_insert_with(|| TargetKeys {
                pairs: BTreeMap::new(),
                fallback: policy.fallback(saved, is_first_start, now, rng),
                uses_relays: policy.mode != Mode::Direct,
                is_fallback_open: false,
                may_fallback_fetch: false,
            });
            let mut saved = saved.relays.remove(&path.relay).unwrap_or_default();
            if !target.uses_relays {
                saved.key = None;
            }
            let restore = || Pair::restore(path.relay, saved, policy.refetch, now, rng);
            target.pairs.entry(path.relay).or_insert_with(restore);
        }
    }

    pub(super) fn saved(&self, now: Instant) -> SavedKeys {
        SavedKeys {
            targets: self.targets.iter().map(|(id, target)| (*id, target.saved(now))).collect(),
            tunnel_relays: self.survey.proven.clone(),
        }
    }

    /// Returns the key that users' names take over a path.
    pub(super) fn for_names(&self, path: PathId, now: Instant) -> Option<&Key> {
        self.targets.get(&path.target)?.for_names(path.relay, now)
    }

    /// Returns the key for a diagnostic query, which need not wait for a quarantine to end.
    pub(super) fn for_diagnosis(&self, path: PathId, now: Instant) -> Option<&Key> {
        let target = self.targets.get(&path.target)?;
        target.for_names(path.relay, now).or_else(|| target.direct()?.quarantined())
    }

    /// Returns the key for a probe. A rejected one will do, to learn whether it works again.
    pub(super) fn for_probes(&self, path: PathId, now: Instant) -> Option<&Key> {
        self.targets.get(&path.target)?.current(path.relay, now)
    }

    /// Returns whether a path has another key than the one that was last rejected on it.
    pub(super) fn is_replaced(&self, path: PathId, now: Instant) -> bool {
        let pair = self.targets.get(&path.target).and_then(|target| target.pairs.get(&path.relay));
        pair.is_some_and(|pair| pair.rejected.is_some()) && self.for_names(path, now).is_some()
    }

    /// Returns whether a probe over a path would test a directly fetched key that was rejected.
    pub(super) fn awaits_second_opinion(&self, path: PathId) -> bool {
        let direct = self.targets.get(&path.target).and_then(TargetKeys::direct);
        direct.is_some_and(|direct| direct.for_names().is_none() && direct.for_probes().is_some())
    }

    /// Returns why a path has no key for names.
    pub(super) fn obstacle(&self, path: PathId) -> AttemptError {
        let Some(target) = self.targets.get(&path.target) else { return AttemptError::NoPaths };
        if let Some(error) = target.ways(path.relay).into_iter().find_map(|way| way.error()) {
            return error.clone();
        }
        if target.is_fetching() {
            AttemptError::Silent
        } else if target.is_resting() {
            KeyError::Resting.into()
        } else {
            AttemptError::KeyRejected
        }
    }

    /// Returns whether a query that arrived at `arrived` has reason to wait for a path's key.
    pub(super) fn is_worth_waiting_for(
        &self,
        path: PathId,
        arrived: Instant,
        now: Instant,
    ) -> bool {
        let Some(target) = self.targets.get(&path.target) else { return false };
        let awaits_timer = target.direct().is_some_and(|d| !d.is_fetching && d.health.is_up());
        let is_resting = target.is_resting() && awaits_timer;
        let mut ways = target.ways(path.relay).into_iter();
        !is_resting && ways.any(|way| way.is_worth_waiting_for(arrived, now))
    }

    pub(super) fn expects_key(&self, target: TargetId) -> bool {
        self.targets.get(&target).is_some_and(TargetKeys::expects_key)
    }

    /// Returns whether a step toward a target's key is due or in flight, and has not failed before.
    pub(super) fn is_under_way(&self, target: TargetId, now: Instant) -> bool {
        let Some(target) = self.targets.get(&target) else { return false };
        let fallback_is_fetching = match &target.fallback {
            Fallback::None => false,
            Fallback::Proxy(proxy) => proxy.is_fetching && proxy.health.is_up(),
            Fallback::Direct(direct) => direct.is_fetching && direct.health.is_up(),
        };
        fallback_is_fetching
            || target.expects_key()
            || (target.uses_relays && target.pairs.values().any(|pair| pair.confirmed.is_due(now)))
            || target.pairs.keys().any(|relay| self.survey.is_pending(*relay))
    }

    pub(super) fn is_fetching(&self) -> bool {
        self.targets.values().any(TargetKeys::is_fetching)
    }

    pub(super) fn can_fetch_directly(&self, target: TargetId, now: Instant) -> bool {
        let target = self.targets.get(&target).filter(|target| target.may_fallback_fetch);
        target.and_then(TargetKeys::direct).is_some_and(|direct| direct.can_fetch_at_once(now))
    }

    /// Returns whether some target is known to have seen this machine's address.
    pub(super) fn has_shown_address(&self) -> bool {
        self.targets.values().any(|target| match &target.fallback {
            Fallback::Direct(direct) => direct.has_shown_address(),
            _ => false,
        })
    }

    /// Returns whether a relay's tunnel reaches some target, or `None` if that is not known.
    pub(super) fn has_tunnel(&self, relay: RelayId) -> Option<bool> {
        let pairs = self.targets.values().filter_map(|target| target.pairs.get(&relay));
        let known = pairs.map(|pair| pair.confirmed.tunnel).filter(|t| *t != Tunnel::Unknown);
        known.map(|tunnel| tunnel == Tunnel::Present).max()
    }

    /// Has every key that came through a relay confirmed again. That shows no target anything.
    pub(super) fn reconfirm(&mut self, now: Instant) {
        for pair in self.targets.values_mut().flat_map(|target| target.pairs.values_mut()) {
            pair.confirmed.renew_now(now);
        }
    }

    pub(super) fn sleep(&mut self, slept: Duration, now: Instant, rng: &mut StdRng) {
        for target in self.targets.values_mut() {
            target.sleep(slept, now, rng);
        }
    }

    pub(super) fn on_survey(&mut self, relay: RelayId, claims_tunnel: bool) {
        self.survey.on_answer(relay, claims_tunnel);
    }

    /// Takes in a relay's hints. Returns whether anything changed.
    pub(super) fn on_hints(
        &mut self,
        path: PathId,
        key: &Key,
        hints: Hints,
        rng: &mut StdRng,
    ) -> bool {
        let Some(target) = self.targets.get_mut(&path.target) else { return false };
        let Some(pair) = target.pairs.get_mut(&path.relay) else { return false };
        target.uses_relays && pair.confirmed.on_hints(key, hints, rng)
    }

    /// Records that the target opened a request. Returns whether that disproves a rejection.
    pub(super) fn on_accepted(&mut self, path: PathId, key: &Key, sent_at: Instant) -> bool {
        let Some(target) = self.targets.get_mut(&path.target) else { return false };
        let Some(pair) = target.pairs.get_mut(&path.relay) else { return false };
        let cleared = pair.rejected.take_if(|(old, at)| old != key || *at <= sent_at).is_some();
        match &mut target.fallback {
            Fallback::Direct(direct) => direct.on_accepted(key, sent_at) || cleared,
            _ => cleared,
        }
    }

    /// Records a rejected key. Returns whether the target now rests.
    ///
    /// A rejection is not `credible` if it came over a failing path while another one works.
    pub(super) fn on_rejected(
        &mut self,
        path: PathId,
        key: &Key,
        is_credible: bool,
        now: Instant,
        rng: &mut StdRng,
    ) -> bool {
        let Some(target) = self.targets.get_mut(&path.target) else { return false };
        let Some(pair) = target.pairs.get_mut(&path.relay) else { return false };
        pair.rejected = Some((key.clone(), now));
        match &mut target.fallback {
            Fallback::Direct(direct) if key.source == KeySource::Direct => {
                is_credible && direct.on_rejected(key, now, rng)
            }
            _ => {
                target.refetch(path.relay, key, now);
                false
            }
        }
    }

    /// Takes in a key list, and returns what to do about it.
    pub(super) fn on_list(
        &mut self,
        fetch: KeyRequest,
        list: Result<KeyList, AttemptError>,
        now: Instant,
        rng: &mut StdRng,
    ) -> Option<Action> {
        let target = self.targets.get_mut(&fetch.target)?;
        let warn = |error| Action::Log(Notice::NoKey(fetch.clone(), error));
        let relay = match (&fetch.way, &mut target.fallback) {
            (Way::Copy(relay) | Way::RenewedCopy(relay, _) | Way::Tunnel(relay), _) => *relay,
            (Way::Proxy, Fallback::Proxy(proxy)) => {
                let was_up = proxy.health.is_up();
                return match proxy.on_list(list, now, rng)? {
                    Ok(()) => Some(Action::Save),
                    Err(error) => was_up.then(|| warn(error)),
                };
            }
            (Way::Direct, Fallback::Direct(direct)) => {
                direct.on_list(list, now, rng);
                return Some(direct.health.error().cloned().map_or(Action::Save, warn));
            }
            (Way::Proxy | Way::Direct, _) => return None,
        };
        let list = match list {
            // A web server gives a gateway error while the relay behind it restarts. That means
            // "no tunnel" only for a relay that has shown none.
            Err(AttemptError::Status(_)) if !self.survey.suggests_tunnel(relay) => {
                Err(KeyError::NoTunnel.into())
            }
            list => list,
        };
        let confirmed = &mut target.pairs.get_mut(&relay)?.confirmed;
        let before = confirmed.tunnel;
        let had_worked = confirmed.has_worked;
        let progress = match fetch.way {
            Way::Tunnel(_) => confirmed.on_own_list(list, now, rng),
            _ => confirmed.on_copy(list, now, rng),
        };
        if let Progress::Failed { error: AttemptError::Key(KeyError::NoTunnel), .. } = progress {
            self.survey.on_plain_relay(now - confirmed.started_at);
        }
        let is_newly_plain = confirmed.tunnel == Tunnel::Absent && before != Tunnel::Absent;
        let is_newly_proven = confirmed.has_worked && !had_worked;
        if confirmed.has_worked {
            self.survey.proven.insert(relay);
            if let Fallback::Direct(direct) = &mut target.fallback {
                direct.discard();
            }
        }
        match progress {
            Progress::Wait => is_newly_proven.then_some(Action::Save),
            Progress::Fetch(way) => Some(Action::Fetch(KeyRequest { target: fetch.target, way })),
            Progress::Confirmed => Some(Action::Save),
            Progress::Failed { .. } if is_newly_plain => Some(Action::Save),
            Progress::Failed { error: AttemptError::Key(KeyError::NoTunnel), .. } => None,
            Progress::Failed { error, was_up } => was_up.then(|| warn(error)),
        }
    }

    /// Works out which fallbacks are open. Every other method relies on that.
    pub(super) fn update_fallbacks(&mut self, timer: &mut Timer) {
        self.survey.expire(timer);
        for target in self.targets.values_mut() {
            target.update_fallback(&self.survey);
        }
    }

    /// Puts fresh directly fetched keys to use. Returns whether there were any.
    pub(super) fn end_quarantines(&mut self, cover: Cover, timer: &mut Timer) -> bool {
        let mut any = false;
        for target in self.targets.values_mut().filter(|target| target.is_fallback_open) {
            if let Fallback::Direct(direct) = &mut target.fallback {
                any |= direct.end_quarantine(cover, timer);
            }
        }
        any
    }

    /// Returns the fetches and surveys that are due.
    pub(super) fn poll(
        &mut self,
        cover: Cover,
        demand: &Demand,
        pace: Pace,
        timer: &mut Timer,
        rng: &mut StdRng,
    ) -> Vec<Action> {
        let mut actions = Vec::new();
        for (id, target) in &mut self.targets {
            let fetch = |way| Action::Fetch(KeyRequest { target: *id, way });
            let is_wanted = demand.targets.contains(id);
            let has_fallback = !matches!(target.fallback, Fallback::None);
            let needs_survey = has_fallback && target.has_plain_relay();
            for (relay, pair) in target.pairs.iter_mut().filter(|_| target.uses_relays) {
                let is_urgent = is_wanted && !target.is_fallback_open;
                actions.extend(
                    pair.confirmed.poll(pace.urgent_if(is_urgent), timer).into_iter().map(fetch),
                );
                let is_unknown = pair.confirmed.tunnel == Tunnel::Unknown;
                if needs_survey && is_unknown && self.survey.start(*relay, timer) {
                    actions.push(Action::Survey(*relay));
                }
            }
            if !target.may_fallback_fetch {
                continue;
            }
            match &mut target.fallback {
                Fallback::None => {}
                Fallback::Proxy(proxy) => {
                    if proxy.poll(pace.urgent_if(is_wanted), timer) {
                        actions.extend([fetch(Way::Proxy), fetch(Way::Proxy)]);
                    }
                }
                Fallback::Direct(direct) => {
                    if direct.poll(cover, demand.urgency(*id), timer, rng) {
                        actions.push(fetch(Way::Direct));
                    }
                }
            }
        }
        actions
    }
}

impl Demand {
    fn urgency(&self, target: TargetId) -> Urgency {
        match (self.targets.is_empty(), self.direct.contains(&target)) {
            (true, _) => Urgency::Idle,
            (false, true) => Urgency::Wanted,
            (false, false) => Urgency::Spared,
        }
    }
}

impl KeyPolicy {
    fn fallback(
        self,
        saved: &mut SavedTarget,
        is_first_start: bool,
        now: Instant,
        rng: &mut StdRng,
    ) -> Fallback {
        if self.has_proxy {
            let mut proxy = ProxyKey::default();
            proxy.lease =
                saved.proxy.take().map(|key| target::lease(key, KeySource::Proxy, now, rng));
            return Fallback::Proxy(proxy);
        }
        match (self.mode, saved.direct.take()) {
            (Mode::Relay, _) => Fallback::None,
            (_, Some(saved)) => Fallback::Direct(DirectKey::restore(saved, self.refetch, now, rng)),
            (_, None) => Fallback::Direct(DirectKey::new(is_first_start, self.refetch, now)),
        }
    }
}

fn has_key(saved: &SavedTarget) -> bool {
    saved.proxy.is_some()
        || saved.direct.as_ref().is_some_and(|direct| direct.current.is_some())
        || saved.relays.values().any(|relay| relay.key.is_some())
}
