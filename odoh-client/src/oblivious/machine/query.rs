//! One query's attempts: where its name may still go, and when.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use odoh_wire::{Message, Rcode};

use super::keys::Keys;
use super::paths::Paths;
use super::targets::Targets;
use super::types::{
    Attempt, AttemptState, ExchangeId, History, Key, KeySource, PathId, Placement, Reply, TargetId,
};
use crate::oblivious::error::AttemptError;

/// The targets that may see one name. Otherwise a slow or failing zone would show its name to all.
pub(super) const MAX_TARGETS: usize = 2;
/// The times that one name may be sent: to each of two targets, through each of two relays.
pub(super) const MAX_SENDS: usize = 4;
/// Attempts in flight on paths that still answer probes. If that many are slow, so is the zone.
const MAX_HOPEFUL_ATTEMPTS: usize = 2;
/// Rejections of one key after which a query waits for another. The first may be a relay's lie.
const MAX_REJECTIONS_PER_KEY: usize = 2;
/// The least wait before a path is tried beside itself, which helps if an HTTP/1.1 connection has
/// died unnoticed. HTTP/2 finds that out sooner with a ping.
const SAME_PATH_PATIENCE: Duration = Duration::from_millis(2_500);
/// The longest that a query lasts: the seven round trips of a first start, at 3 s each, and the
/// target's work. The app has long given up by then, but its retry finds the answer in the cache.
pub(crate) const MAX_QUERY_TIME: Duration = Duration::from_secs(30);

pub(super) struct Query {
    pub(super) message: Arc<Message>,
    /// The one path that a diagnostic query may take. Such a query holds no user's name.
    pub(super) only: Option<PathId>,
    preferred: Option<TargetId>,
    pub(super) arrived: Instant,
    /// When the query ends, unless a reply or a key is still on its way.
    pub(super) deadline: Instant,
    /// When the query next needs attention: for another attempt, or to give up.
    pub(super) wake_at: Instant,
    pub(super) attempts: Vec<Attempt>,
    /// The outcome to report if no later attempt does better.
    pub(super) fallback: Option<Result<Reply, AttemptError>>,
    /// No target had a key, so the name may return to one that rejected a directly fetched key.
    pub(super) may_return: bool,
    /// Every target that the name may go to is down, rests or has rejected its key. If a probe
    /// shows that such a key works, the name may be sent under it again, as no fetch came between.
    pub(super) has_no_other_target: bool,
}

impl Query {
    pub(super) fn new(
        message: Message,
        placement: Placement,
        time_limit: Duration,
        now: Instant,
    ) -> Self {
        let mut query = Self {
            message: Arc::new(message),
            only: None,
            preferred: None,
            arrived: now,
            deadline: now + time_limit,
            wake_at: now,
            attempts: Vec::new(),
            fallback: None,
            may_return: false,
            has_no_other_target: false,
        };
        match placement {
            Placement::Any => {}
            Placement::Only(path) => query.only = Some(path),
            Placement::Prefer(target) => query.preferred = Some(target),
            Placement::After(History(attempts)) => query.attempts = attempts,
        }
        query
    }

    /// Ends the query, and returns its attempts. Those in flight count as failed.
    pub(super) fn into_history(mut self) -> History {
        for attempt in self.attempts.iter_mut().filter(|a| a.state == AttemptState::InFlight) {
            attempt.state = AttemptState::Failed;
        }
        History(self.attempts)
    }

    pub(super) fn in_flight(&self) -> impl Iterator<Item = &Attempt> + Clone {
        self.attempts.iter().filter(|attempt| attempt.state == AttemptState::InFlight)
    }

    /// Returns whether another attempt is allowed and could help.
    pub(super) fn wants_attempt(&self, paths: &Paths, now: Instant) -> bool {
        let hopeful = self.in_flight().filter(|attempt| !paths.is_suspect(attempt.path, now));
        let is_late = |latest: &Attempt| {
            !paths.is_up(latest.path) || paths.is_overdue(latest.path, latest.sent_at, now)
        };
        self.attempts.len() < MAX_SENDS
            && hopeful.count() < MAX_HOPEFUL_ATTEMPTS
            && self.in_flight().last().is_none_or(is_late)
    }

    /// Returns the paths that the limits on spreading a name leave, whatever their condition.
    pub(super) fn permitted<'a>(&'a self, paths: &'a Paths) -> impl Iterator<Item = PathId> + 'a {
        let reached: BTreeSet<_> =
            self.attempts.iter().map(|attempt| attempt.path.target).collect();
        paths.order.iter().copied().filter(move |path| {
            let has_room = reached.len() < MAX_TARGETS || reached.contains(&path.target);
            let has_replied =
                self.attempts_at(path.target).any(|a| a.state == AttemptState::Replied);
            has_room && !has_replied && self.only.is_none_or(|only| only == *path)
        })
    }

    /// Returns whether this target answered the name by rejecting a directly fetched key. It may
    /// have done so to see which address fetches the next key and then asks again.
    pub(super) fn was_turned_away_by(&self, target: TargetId) -> bool {
        self.attempts_at(target).any(|attempt| {
            attempt.state == AttemptState::KeyRejected && attempt.key.source == KeySource::Direct
        })
    }

    fn attempts_at(&self, target: TargetId) -> impl Iterator<Item = &Attempt> {
        self.attempts.iter().filter(move |attempt| attempt.path.target == target)
    }

    /// Returns the key under which this query may take a path.
    pub(super) fn key<'k>(&self, path: PathId, keys: &'k Keys, now: Instant) -> Option<&'k Key> {
        let key = match self.only {
            Some(_) => keys.for_diagnosis(path, now),
            None => keys.for_names(path, now),
        }?;
        let is_rejection = |a: &&Attempt| a.state == AttemptState::KeyRejected && a.key == *key;
        let rejections = self.attempts_at(path.target).filter(is_rejection).count();
        let may_return = self.may_return || (self.has_no_other_target && rejections > 0);
        let is_allowed = may_return || !self.was_turned_away_by(path.target);
        (is_allowed && rejections < MAX_REJECTIONS_PER_KEY).then_some(key)
    }

    /// Returns whether a path lacks a key for this query, and one is on its way.
    pub(super) fn awaits_key(
        &self,
        path: PathId,
        paths: &Paths,
        keys: &Keys,
        now: Instant,
    ) -> bool {
        paths.is_relay_up(path.relay)
            && self.key(path, keys, now).is_none()
            && keys.is_under_way(path.target, now)
    }

    /// Returns the best paths for the next attempt, in the order of the configuration.
    pub(super) fn best_paths(
        &self,
        paths: &Paths,
        targets: &Targets,
        keys: &Keys,
        now: Instant,
    ) -> Vec<PathId> {
        // A target that resolves nothing is no alternative to one whose key is about to come.
        let awaits_better_target = || {
            self.permitted(paths).any(|path| {
                !targets.has_failed_test(path.target) && self.awaits_key(path, paths, keys, now)
            })
        };
        let usable = self.permitted(paths).filter(|path| {
            paths.is_up(*path)
                && !(targets.has_failed_test(path.target) && awaits_better_target())
                && !self.is_busy_on(*path, paths, now)
                && self.key(*path, keys, now).is_some()
        });
        // An attempt that shares nothing with the earlier ones is the likeliest to escape their fault.
        let rank = |path: PathId| {
            let earlier = self.attempts.iter().map(|attempt| attempt.path);
            let times_tried = earlier.clone().filter(|other| *other == path).count();
            let same_relay = earlier.clone().any(|other| other.relay == path.relay);
            let same_target = earlier.clone().any(|other| other.target == path.target);
            let is_resting = targets.has_failed_test(path.target);
            let is_suspect = paths.is_suspect(path, now);
            // The second target is the last, so it should not be one that has just failed a name.
            let risk = if self.attempts.is_empty() { 0 } else { targets.risk(path.target) };
            let is_other = self.preferred.is_some_and(|target| target != path.target);
            let is_untried = !self.attempts.is_empty() && !targets.has_answered(path.target);
            (
                is_resting,
                times_tried,
                is_suspect,
                is_other,
                risk,
                same_relay,
                same_target,
                is_untried,
            )
        };
        let ranked: Vec<_> = usable.map(|path| (rank(path), path)).collect();
        let best = ranked.iter().map(|(rank, _)| *rank).min();
        ranked.into_iter().filter(|(rank, _)| Some(*rank) == best).map(|(_, path)| path).collect()
    }

    fn is_busy_on(&self, path: PathId, paths: &Paths, now: Instant) -> bool {
        let mut on_path = self.in_flight().filter(|attempt| attempt.path == path);
        let Some(first) = on_path.next() else { return false };
        let patience = SAME_PATH_PATIENCE.max(2 * paths.expected_round_trip(path).patience());
        on_path.next().is_some() || now < first.sent_at + patience
    }

    /// Records what came of an attempt, and returns the reply if it settles the query.
    pub(super) fn end_attempt(
        &mut self,
        exchange: ExchangeId,
        reply: Result<Message, AttemptError>,
    ) -> Option<Reply> {
        let index = self.attempts.iter().position(|attempt| attempt.exchange == exchange)?;
        let attempt = self.attempts.get_mut(index)?;
        let error = match reply {
            Ok(message) => {
                attempt.state = AttemptState::Replied;
                let path = attempt.path;
                let key_source = attempt.key.source;
                let reply = Reply { message, path, key_source, history: History::default() };
                if !declines(reply.message.rcode) {
                    return Some(reply);
                }
                self.fallback = Some(Ok(reply));
                return None;
            }
            Err(error) => error,
        };
        attempt.state = match error {
            AttemptError::KeyRejected => AttemptState::KeyRejected,
            _ => AttemptState::Failed,
        };
        if !error.may_have_been_delivered() {
            self.attempts.remove(index);
        }
        if !matches!(self.fallback, Some(Ok(_))) {
            self.fallback = Some(Err(error));
        }
        None
    }
}

/// Returns whether a response code says something about the target rather than the name.
///
/// SERVFAIL is not among them: it may be a DNSSEC verdict, and the next target may not validate.
fn declines(rcode: Rcode) -> bool {
    [Rcode::REFUSED, Rcode::NOTIMP, Rcode::FORMERR].contains(&rcode)
}
