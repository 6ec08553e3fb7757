//! A set of domains that takes 17 bytes for each, however long they are.
//!
//! The set stores a 96-bit keyed hash in place of each domain. The key is random and never leaves
//! the process, so nobody can construct a collision. With a million entries, one look-up in 10²²
//! collides by chance.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use crate::lists::rule::Scope;

/// The key for the first 64 bits of each hash.
static HASH_KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
/// The key for the last 32 bits of each hash.
static CHECK_KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// The average number of entries in a bucket. Four entries take the size of one cache line, and
/// share four bytes of index.
const BUCKET_SIZE: usize = 4;

/// A name in wire form with its hash, which is computed once for all the sets that are searched.
#[derive(Clone, Copy)]
pub(in crate::lists) struct HashedName<'a> {
    wire: &'a [u8],
    hash: u64,
}

impl<'a> HashedName<'a> {
    pub(in crate::lists) fn new(wire: &'a [u8]) -> Self {
        Self { wire, hash: HASH_KEY.hash_one(wire) }
    }

    /// Computes the last 32 bits of the hash, which are needed only when the first 64 match.
    fn check(self) -> u32 {
        CHECK_KEY.hash_one(self.wire) as u32
    }
}

/// One rule for a domain. Entries sort by hash, then by scope, then by line.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::lists) struct Entry {
    hash: u64,
    check: u32,
    /// The scope in the upper two bits, and the line number in the rest.
    scope_and_line: u32,
}

impl Entry {
    const LINE_BITS: u32 = 30;
    const MAX_LINE: u32 = (1 << Self::LINE_BITS) - 1;

    /// Creates an entry. `name` has no final dot, so it is empty for the root.
    pub(in crate::lists) fn new(name: &str, scope: Scope, line: usize) -> Self {
        let mut wire = Vec::with_capacity(name.len() + 2);
        for label in name.split_terminator('.') {
            wire.push(label.len() as u8);
            wire.extend(label.as_bytes());
        }
        wire.push(0);
        let name = HashedName::new(&wire);
        let line = line.min(Self::MAX_LINE as usize) as u32;
        let scope_and_line = (scope as u32) << Self::LINE_BITS | line;
        Self { hash: name.hash, check: name.check(), scope_and_line }
    }

    pub(in crate::lists) fn scope(self) -> Scope {
        match self.scope_and_line >> Self::LINE_BITS {
            0 => Scope::DomainAndSubdomains,
            1 => Scope::Exact,
            _ => Scope::SubdomainsOnly,
        }
    }

    pub(in crate::lists) fn line(self) -> usize {
        (self.scope_and_line & Self::MAX_LINE) as usize
    }
}

/// An immutable hash table, whose buckets are consecutive ranges of one sorted array.
pub(in crate::lists) struct NameSet {
    entries: Box<[Entry]>,
    /// The index in `entries` at which each bucket starts, followed by the number of entries.
    bucket_starts: Box<[u32]>,
}

/// Scales a hash to a bucket number. Unlike a remainder, this keeps sorted hashes in bucket order.
fn bucket_of(hash: u64, buckets: usize) -> usize {
    ((u128::from(hash) * buckets as u128) >> u64::BITS) as usize
}

impl NameSet {
    /// Builds the set. If several lines hold the same rule, the first is kept.
    pub(in crate::lists) fn new(mut entries: Vec<Entry>) -> Self {
        entries.sort_unstable();
        entries.dedup_by_key(|entry| (entry.hash, entry.check, entry.scope()));
        let buckets = entries.len() / BUCKET_SIZE + 1;
        let mut starts = Vec::with_capacity(buckets + 1);
        for (index, entry) in (0..).zip(&entries) {
            // The first entry of a bucket also marks the start of any empty buckets before it.
            let bucket = bucket_of(entry.hash, buckets);
            if bucket >= starts.len() {
                starts.resize(bucket + 1, index);
            }
        }
        starts.resize(buckets + 1, entries.len() as u32);
        Self { entries: entries.into(), bucket_starts: starts.into() }
    }

    pub(in crate::lists) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Returns the entries for `suffix` that cover the name being looked up, narrowest first. That
    /// name is `suffix` itself if `is_whole_name` is true, and a subdomain of it otherwise.
    pub(in crate::lists) fn get(
        &self,
        suffix: HashedName<'_>,
        is_whole_name: bool,
    ) -> impl Iterator<Item = Entry> {
        let bucket = bucket_of(suffix.hash, self.bucket_starts.len() - 1);
        let start = self.bucket_starts[bucket] as usize;
        let end = self.bucket_starts[bucket + 1] as usize;
        let excluded = if is_whole_name { Scope::SubdomainsOnly } else { Scope::Exact };
        // The narrower scopes sort last.
        self.entries[start..end].iter().copied().rev().filter(move |entry| {
            entry.hash == suffix.hash && entry.scope() != excluded && entry.check == suffix.check()
        })
    }
}
