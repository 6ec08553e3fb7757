//! The answer cache in memory. It holds whole answers, encoded once, and is bounded in bytes.

use std::cell::Cell;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use odoh_resolver::FlushScope;
use odoh_wire::{Answer, EncodedAnswer, ErrorCode, Message, Name, Question, Rcode, Rtype, Subnet};
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::answer::upstream::Lookup;
use crate::clock::Timestamp;
use crate::nat64::Nat64Status;

/// Seconds past its TTL for which an answer may still be served (RFC 8767 §5).
const MAX_STALE: u32 = 86_400;
/// Seconds after a failed refresh during which the stale answer is served at once.
const STALE_RECHECK: u32 = 5;
/// Answers with a shorter TTL are not prefetched, because they would be refetched constantly.
const MIN_PREFETCH_TTL: u32 = 10;
/// The bytes that the cache and the allocator add to each entry.
const ENTRY_OVERHEAD: usize = 192;
/// The bytes of a typical entry. A guess, which only sizes the cache's tables.
const TYPICAL_ENTRY: u64 = 512;

/// The key of a cache entry. Queries with equal keys also share an upstream call.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub(crate) lookup: Lookup,
    /// `None` for an answer that is valid for everyone, as nearly all are.
    pub(crate) scope: Option<Box<Scope>>,
}

/// The clients for which an answer is valid, when it is not valid for all.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Scope {
    /// An answer for one client subnet, from one network's resolvers, or for one NAT64 prefix.
    Limited {
        subnet: Option<Subnet>,
        /// A hash that identifies the network.
        network: Option<u64>,
        /// Set if AAAA records are synthesised for a name that has none.
        nat64: Option<Nat64Status>,
    },
    /// An answer from captive portal mode, which is never cached.
    CaptivePortal,
}

impl Scope {
    /// Returns `None` if nothing limits the answer.
    pub(crate) fn limited(
        subnet: Option<Subnet>,
        network: Option<u64>,
        nat64: Option<Nat64Status>,
    ) -> Option<Box<Self>> {
        let is_limited = subnet.is_some() || network.is_some() || nat64.is_some();
        is_limited.then(|| Self::Limited { subnet, network, nat64 }.into())
    }
}

impl Key {
    pub(crate) fn subnet(&self) -> Option<Subnet> {
        match self.scope.as_deref()? {
            Scope::Limited { subnet, .. } => *subnet,
            Scope::CaptivePortal => None,
        }
    }

    pub(crate) fn nat64(&self) -> Option<Nat64Status> {
        match self.scope.as_deref()? {
            Scope::Limited { nat64, .. } => *nat64,
            Scope::CaptivePortal => None,
        }
    }

    /// Returns the key of the same look-up for `rtype`, with no synthesis.
    pub(crate) fn native(&self, rtype: Rtype) -> Self {
        let mut lookup = self.lookup.clone();
        lookup.question.rtype = rtype;
        let scope = match self.scope.as_deref() {
            Some(&Scope::Limited { subnet, network, .. }) => Scope::limited(subnet, network, None),
            _ => self.scope.clone(),
        };
        Self { lookup, scope }
    }

    pub(crate) fn is_for_captive_portal(&self) -> bool {
        self.scope.as_deref() == Some(&Scope::CaptivePortal)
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
    /// The names that the answer leads to. Each hit checks them against the block lists.
    pub(crate) aliases: Box<[Name]>,
    /// The addresses in the answer, including the hints of SVCB and HTTPS records. Each hit checks
    /// them too.
    pub(crate) addresses: Box<[IpAddr]>,
    received: Timestamp,
    /// The answer's age at `received`. It is zero unless the answer was loaded from a file.
    earlier_age: u32,
    ttl: u32,
    /// The age from which a hit starts a prefetch. It is random, so that a zone cannot recognise a
    /// client by the rhythm that a chosen TTL would give its queries.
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
    pub(crate) fn new(lookup: &Lookup, answer: &Answer, now: Timestamp) -> Self {
        let Some(encoded) = answer.encode(&lookup.question) else {
            let reason = ErrorCode::OTHER.because("the answer is too large for a DNS message");
            return Self::new(lookup, &Answer::error(Rcode::SERVFAIL, reason), now);
        };
        let ttl = answer.ttl(lookup.question.rtype);
        // Prefetch in the last 10 to 20% of the TTL.
        let lead_time =
            if ttl < MIN_PREFETCH_TTL { 0 } else { rand::random_range(ttl / 10..=ttl / 5) };
        Self {
            answer: encoded,
            aliases: answer.alias_targets().collect(),
            addresses: answer
                .records
                .iter()
                .flat_map(|record| record.data.addresses(record.rtype))
                .collect(),
            received: now,
            earlier_age: 0,
            ttl,
            prefetch_age: ttl - lead_time,
            prefetched: AtomicBool::new(false),
            recheck_age: AtomicU32::new(0),
        }
    }

    pub(crate) fn aged_by(self, earlier_age: u32) -> Self {
        Self { earlier_age, ..self }
    }

    /// Decodes the answer to `question`, with its TTLs reduced by its age.
    pub(crate) fn decode(&self, question: &Question, now: Timestamp) -> Option<Answer> {
        let mut answer = Answer::from_reply(Message::decode(&self.answer.to_reply(question)).ok()?);
        for record in answer.records.iter_mut().chain(&mut answer.authority) {
            record.ttl = record.ttl.saturating_sub(self.age(now));
        }
        Some(answer)
    }

    /// Returns the answer's age in seconds.
    pub(crate) fn age(&self, now: Timestamp) -> u32 {
        let held = u32::try_from(now.since(self.received).as_secs()).unwrap_or(u32::MAX);
        held.saturating_add(self.earlier_age)
    }

    /// Returns the seconds for which the answer stays fresh.
    pub(crate) fn ttl_left(&self, now: Timestamp) -> u32 {
        self.ttl.saturating_sub(self.age(now))
    }

    /// Returns whether the look-up failed without learning anything. A bogus answer is no outage:
    /// it must evict the old answer rather than let it be served stale.
    pub(crate) fn is_outage(&self) -> bool {
        let is_bogus = self.answer.error.as_ref().is_some_and(|error| error.code.is_bogus());
        !self.answer.rcode.is_answer() && !is_bogus
    }

    /// Returns `None` once the answer is too old even to be served stale.
    pub(crate) fn freshness(&self, now: Timestamp) -> Option<Freshness> {
        match self.age(now) {
            age if age < self.ttl => Some(Freshness::Fresh { age }),
            age if age - self.ttl < MAX_STALE => {
                Some(Freshness::Stale { refresh_due: age >= self.recheck_age.load(Relaxed) })
            }
            _ => None,
        }
    }

    /// Returns the seconds of TTL left if this hit should start a prefetch. Only one hit on each
    /// entry does.
    pub(crate) fn claim_prefetch(&self, age: u32) -> Option<u32> {
        (age >= self.prefetch_age && !self.prefetched.swap(true, Relaxed)).then(|| self.ttl - age)
    }

    pub(crate) fn note_failed_refresh(&self, now: Timestamp) {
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
        let contents = names + size_of_val(&*entry.addresses) + entry.answer.footprint();
        (size_of::<(Key, Entry)>() + scope + ENTRY_OVERHEAD + contents) as u64
    }
}

pub(crate) struct AnswerCache {
    /// `None` if the cache is turned off.
    entries: Option<Cache<Key, Arc<Entry>, ByBytes>>,
    /// Whether there is something new to save to the cache file.
    has_changed: AtomicBool,
    flush_count: AtomicU32,
}

impl AnswerCache {
    pub(crate) fn new(bytes: u64) -> Self {
        let count = (bytes / TYPICAL_ENTRY) as usize;
        let entries = (count > 0).then(|| Cache::with_weighter(count, bytes, ByBytes));
        Self { entries, has_changed: false.into(), flush_count: 0.into() }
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

    /// Removes the answers for the names in `scope`, and those whose aliases lead there. Returns
    /// their number.
    pub(crate) fn flush(&self, scope: &FlushScope) -> usize {
        self.flush_count.fetch_add(1, Relaxed);
        let removed = Cell::new(0);
        if let Some(entries) = &self.entries {
            entries.retain(|key, entry| {
                let mut names = entry.aliases.iter().chain([&key.lookup.question.name]);
                let is_covered = names.any(|name| scope.covers(name));
                removed.update(|count| count + usize::from(is_covered));
                !is_covered
            });
        }
        self.note_change();
        removed.get()
    }

    /// Returns a number that changes with each flush.
    pub(crate) fn flush_count(&self) -> u32 {
        self.flush_count.load(Relaxed)
    }

    /// Returns every answer for `name`. This walks through the whole cache.
    pub(crate) fn answers_for(&self, name: &Name) -> impl Iterator<Item = (Key, Arc<Entry>)> {
        let all = self.entries.iter().flat_map(Cache::iter);
        all.filter(move |(key, _)| key.lookup.question.name == *name)
    }

    /// Stores a fetched answer. One that cannot be cached evicts the old answer, except that an
    /// outage leaves it in place to be served stale.
    pub(crate) fn update(&self, key: Key, entry: &Arc<Entry>) {
        match &self.entries {
            _ if key.is_for_captive_portal() => return,
            Some(cache) if entry.ttl > 0 => cache.insert(key, entry.clone()),
            Some(cache) if !entry.is_outage() => drop(cache.remove(&key)),
            _ => return,
        }
        self.note_change();
    }

    /// Adds an answer from the cache file, unless a newer one is already cached.
    pub(crate) fn restore(&self, lookup: Lookup, entry: Entry) {
        if let Some(cache) = &self.entries
            && entry.ttl > 0
        {
            let _ = cache.get_or_insert_with(&Key::from(lookup), || Ok::<_, ()>(entry.into()));
        }
    }

    /// Returns the answers that are valid for everyone. No lock is held between items.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (Lookup, Arc<Entry>)> {
        let all = self.entries.iter().flat_map(Cache::iter);
        all.filter(|(key, _)| key.scope.is_none()).map(|(key, entry)| (key.lookup, entry))
    }

    pub(crate) fn note_change(&self) {
        self.has_changed.store(true, Relaxed);
    }

    /// Returns whether the cache has changed since the last call.
    pub(crate) fn take_change(&self) -> bool {
        self.has_changed.swap(false, Relaxed)
    }
}
