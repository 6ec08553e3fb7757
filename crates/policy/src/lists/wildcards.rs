//! Matching of patterns with `*` and `?`.
//!
//! A name is compared only with the patterns whose longest literal part it contains, so thousands
//! of patterns cost little more than a few.

use std::collections::BTreeSet;

use aho_corasick::AhoCorasick;

use super::rule::{PatternSource, Wildcard};

/// The most wildcards in one list, which bounds the work of a look-up. It is twenty times the
/// number in published lists.
const MAX_WILDCARDS: usize = 20_000;

impl Wildcard {
    /// Returns the longest part without `*` or `?`, which every matching name must contain.
    fn longest_literal(&self) -> &str {
        self.text.split(['*', '?']).max_by_key(|part| part.len()).unwrap_or_default()
    }

    fn matches(&self, name: &str) -> bool {
        let pattern = self.text.as_bytes();
        let name = name.as_bytes();
        glob_matches(pattern, name)
            || (self.includes_subdomains && glob_matches(&[b"*.", pattern].concat(), name))
    }
}

/// Returns whether `pattern` matches all of `name`. After a mismatch it backtracks only to the
/// latest `*`, so the work is at most the product of the two lengths.
fn glob_matches(pattern: &[u8], name: &[u8]) -> bool {
    let mut pattern_at = 0;
    let mut name_at = 0;
    // The positions in the pattern and the name just after the latest `*` and what it has consumed.
    let mut backtrack = None;
    while name_at < name.len() {
        match pattern.get(pattern_at) {
            Some(b'*') => {
                pattern_at += 1;
                backtrack = Some((pattern_at, name_at));
            }
            Some(&wanted) if wanted == b'?' || wanted == name[name_at] => {
                pattern_at += 1;
                name_at += 1;
            }
            _ => {
                // Let the `*` consume one more character, and try again from there.
                let Some((after_star, consumed_to)) = backtrack else { return false };
                pattern_at = after_star;
                name_at = consumed_to + 1;
                backtrack = Some((pattern_at, name_at));
            }
        }
    }
    pattern[pattern_at..].iter().all(|byte| *byte == b'*')
}

#[derive(Default)]
pub(super) struct WildcardsBuilder {
    patterns: Vec<(Wildcard, PatternSource)>,
}

impl WildcardsBuilder {
    /// Adds a wildcard. Returns `false` if the list already has [`MAX_WILDCARDS`].
    pub(super) fn add(&mut self, wildcard: Wildcard, source: PatternSource) -> bool {
        if self.patterns.len() >= MAX_WILDCARDS {
            return false;
        }
        self.patterns.push((wildcard, source));
        true
    }

    /// Builds the index, or returns `None` if there are no wildcards.
    pub(super) fn build(self) -> Option<Wildcards> {
        if self.patterns.is_empty() {
            return None;
        }
        let literals = self.patterns.iter().map(|(wildcard, _)| wildcard.longest_literal());
        Some(Wildcards { literals: AhoCorasick::new(literals).ok()?, patterns: self.patterns })
    }
}

/// The wildcards of one list.
pub(super) struct Wildcards {
    /// The longest literal part of each pattern, in the order of `patterns`.
    literals: AhoCorasick,
    patterns: Vec<(Wildcard, PatternSource)>,
}

impl Wildcards {
    /// Returns the source of the first wildcard in the list that matches `name`.
    pub(super) fn find(&self, name: &str) -> Option<&PatternSource> {
        // The set restores the list's order, and drops repeats of a literal within the name.
        let candidates: BTreeSet<usize> =
            self.literals.find_overlapping_iter(name).map(|hit| hit.pattern().as_usize()).collect();
        candidates
            .into_iter()
            .filter_map(|index| self.patterns.get(index))
            .find(|(wildcard, _)| wildcard.matches(name))
            .map(|(_, source)| source)
    }
}
