//! Whole answers, encoded once and bounded in bytes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use odoh_wire::{Answer, EncodedAnswer, ErrorCode, Name, Rcode, Subnet};
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use tokio::time::Instant;

use crate::answer::upstream::Lookup;

/// Seconds past its TTL for which an answer may still be served (RFC 8767 §5).
const MAX_STALE: u32 = 86_400;
/// Seconds after a failed refresh during which the stale answer is served at once.
const STALE_RECHECK: u32 = 5;
/// Answers that live for fewer seconds are not prefetched: there would be no end to it.
const MIN_PREFETCH_TTL: u32 = 10;
/// The cache's own bookkeeping for an entry, and the allocator's.
const ENTRY_OVERHEAD: usize = 192;
/// A guess, which only sizes the cache's tables.
const TYPICAL_ENTRY: u64 = 512;

/// Both clocks: the monotonic one stands still while a laptop sleeps, and the other may be set back.
#[derive(Clone, Copy)]
pub(crate) struct Moment(Instant, SystemTime);

impl Moment {
    pub(crate) fn now() -> Self {
        Self(Instant::now(), SystemTime::now())
    }

    pub(crate) fn since(self, earlier: Self) -> Duration {
        self.1.duration_since(earlier.1).unwrap_or(Duration::ZERO).max(self.0 - earlier.0)
    }
}

/// Questions with equal keys share an entry and an upstream call.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub(crate) lookup: Lookup,
    /// `None` for an answer that holds everywhere, as nearly all do.
    pub(crate) scope: Option<Box<Scope>>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Scope {
    /// For one subnet, or on one network, or both.
    Only(Option<Subnet>, Option<u64>),
    /// Never cached.
    Portal,
}

impl Key {
    pub(crate) fn subnet(&self) -> Option<Subnet> {
        match self.scope.as_deref()? {
            Scope::Only(subnet, _) => *subnet,
            Scope::Portal => None,
        }
    }

    pub(crate) fn is_for_portal(&self) -> bool {
        self.scope.as_deref() == Some(&Scope::Portal)
    }
}

impl From<Lookup> for Key {
    fn from(lookup: Lookup) -> Self {
        Self { lookup, scope: None }
    }
}

/// An upstream's answer, ready to be served.
pub(crate) struct Entry {
    pub(crate) answer: EncodedAnswer,
    /// The names that it leads to, which the block list may hold.
    pub(crate) aliases: Box<[Name]>,
    received: Moment,
    /// How old it was by then, if it came from a file.
    earlier_age: u32,
    ttl: u32,
    /// The age from which a hit sets off a prefetch. It is random, so that a zone cannot know a
    /// client again by the rhythm that a chosen TTL would give it.
    prefetch_age: u32,
    prefetched: AtomicBool,
    /// The age until which no refresh is tried.
    recheck_age: AtomicU32,
}

pub(crate) enum Freshness {
    Fresh { age: u32 },
    Stale { refresh_due: bool },
}

impl Entry {
    pub(crate) fn new(lookup: &Lookup, answer: &Answer, now: Moment) -> Self {
        let Some(encoded) = answer.encode(&lookup.question) else {
            let reason = ErrorCode::OTHER.because("the answer is too large for a DNS message");
            return Self::new(lookup, &Answer::error(Rcode::SERVFAIL, reason), now);
        };
        let ttl = answer.ttl(lookup.question.rtype);
        let aliases = answer.records.iter().filter(|record| record.rtype.is_alias());
        let ahead = if ttl < MIN_PREFETCH_TTL { 0 } else { rand::random_range(ttl / 10..=ttl / 5) };
        Self {
            answer: encoded,
            aliases: aliases.filter_map(|record| record.data.target(record.rtype)).collect(),
            received: now,
            earlier_age: 0,
            ttl,
            prefetch_age: ttl - ahead,
            prefetched: AtomicBool::new(false),
            recheck_age: AtomicU32::new(0),
        }
    }

    pub(crate) fn aged_by(self, earlier_age: u32) -> Self {
        Self { earlier_age, ..self }
    }

    pub(crate) fn age(&self, now: Moment) -> u32 {
        let held = u32::try_from(now.since(self.received).as_secs()).unwrap_or(u32::MAX);
        held.saturating_add(self.earlier_age)
    }

    /// Whether the upstream failed to learn anything. Bogus data is news, and ends the old answer.
    pub(crate) fn is_outage(&self) -> bool {
        let is_bogus = self.answer.error.as_ref().is_some_and(|error| error.code.is_bogus());
        !self.answer.rcode.is_answer() && !is_bogus
    }

    /// `None` once it is too old even to be stale.
    pub(crate) fn freshness(&self, now: Moment) -> Option<Freshness> {
        match self.age(now) {
            age if age < self.ttl => Some(Freshness::Fresh { age }),
            age if age - self.ttl < MAX_STALE => {
                Some(Freshness::Stale { refresh_due: age >= self.recheck_age.load(Relaxed) })
            }
            _ => None,
        }
    }

    /// The seconds left, for the one hit that should set off a prefetch.
    pub(crate) fn claim_prefetch(&self, age: u32) -> Option<u32> {
        (age >= self.prefetch_age && !self.prefetched.swap(true, Relaxed)).then(|| self.ttl - age)
    }

    pub(crate) fn note_failed_refresh(&self, now: Moment) {
        self.recheck_age.store(self.age(now).saturating_add(STALE_RECHECK), Relaxed);
    }
}

#[derive(Clone)]
struct ByBytes;

impl Weighter<Key, Arc<Entry>> for ByBytes {
    fn weight(&self, Key { lookup, scope }: &Key, entry: &Arc<Entry>) -> u64 {
        let names = entry.aliases.iter().chain([&lookup.question.name]);
        let names: usize = names.map(|name| 2 * size_of::<Name>() + name.wire().len()).sum();
        let scope = scope.as_ref().map_or(0, |_| size_of::<Scope>());
        (size_of::<(Key, Entry)>() + scope + ENTRY_OVERHEAD + names + entry.answer.footprint())
            as u64
    }
}

pub(crate) struct AnswerCache {
    /// `None` if it is switched off.
    entries: Option<Cache<Key, Arc<Entry>, ByBytes>>,
    has_changed: AtomicBool,
}

impl AnswerCache {
    pub(crate) fn new(bytes: u64) -> Self {
        let count = (bytes / TYPICAL_ENTRY) as usize;
        let entries = (count > 0).then(|| Cache::with_weighter(count, bytes, ByBytes));
        Self { entries, has_changed: false.into() }
    }

    pub(crate) fn get(&self, key: &Key) -> Option<Arc<Entry>> {
        self.entries.as_ref()?.get(key)
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.entries.as_ref().map_or(0, Cache::weight)
    }

    pub(crate) fn clear(&self) {
        self.entries.iter().for_each(Cache::clear);
        self.note_change();
    }

    /// An outage leaves the old answer in place, to be served stale.
    pub(crate) fn update(&self, key: Key, entry: &Arc<Entry>) {
        match &self.entries {
            _ if key.is_for_portal() => return,
            Some(cache) if entry.ttl > 0 => cache.insert(key, entry.clone()),
            Some(cache) if !entry.is_outage() => drop(cache.remove(&key)),
            _ => return,
        }
        self.note_change();
    }

    /// Adds an old answer, unless a newer one is there.
    pub(crate) fn restore(&self, lookup: Lookup, entry: Entry) {
        let Some(cache) = self.entries.as_ref().filter(|_| entry.ttl > 0) else { return };
        let _ = cache.get_or_insert_with(&Key::from(lookup), || Ok::<_, ()>(entry.into()));
    }

    /// The answers that hold everywhere. No lock is held between items.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (Lookup, Arc<Entry>)> {
        let all = self.entries.iter().flat_map(Cache::iter);
        all.filter(|(key, _)| key.scope.is_none()).map(|(key, entry)| (key.lookup, entry))
    }

    pub(crate) fn note_change(&self) {
        self.has_changed.store(true, Relaxed);
    }

    /// Whether it has changed since this was last asked.
    pub(crate) fn take_change(&self) -> bool {
        self.has_changed.swap(false, Relaxed)
    }
}
