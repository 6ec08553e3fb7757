//! Matching of patterns with `*`, `?` and classes.
//!
//! Each pattern is filed under the literal part that the fewest other patterns share. A name is
//! compared only with the patterns whose literal it contains, so thousands of patterns cost little
//! more than a few.

use std::cmp::Reverse;
use std::collections::HashMap;

use aho_corasick::AhoCorasick;

use super::pattern::PatternSource;
use crate::lists::rule::Wildcard;

/// The length from which a literal is taken to be rare in names. Each character less makes it
/// count as four times as common.
const RARE_LITERAL_LENGTH: usize = 4;

struct Pattern {
    /// The wildcard's text. If it covers subdomains, it has `*.` in front, and is matched against
    /// the name with a dot in front.
    text: Box<str>,
    includes_subdomains: bool,
    /// The [`character_set`] of its literals, all of which a matching name must have.
    needs: u64,
    source: PatternSource,
}

impl Pattern {
    fn new((wildcard, source): (Wildcard, PatternSource)) -> Self {
        let Wildcard { text, includes_subdomains } = wildcard;
        let text = if includes_subdomains { format!("*.{text}") } else { text };
        let needs = literals(&text).map(character_set).fold(0, |all, one| all | one);
        Self { text: text.into(), includes_subdomains, needs, source }
    }

    fn matches(&self, dotted_name: &str) -> bool {
        let name = &dotted_name[usize::from(!self.includes_subdomains)..];
        glob_matches(self.text.as_bytes(), name.as_bytes())
    }
}

/// Returns the parts of a pattern that every matching name must contain.
fn literals(pattern: &str) -> impl Iterator<Item = &str> {
    let outside_classes = pattern.split(['[', ']']).step_by(2);
    outside_classes.flat_map(|part| part.split(['*', '?'])).filter(|part| !part.is_empty())
}

/// Returns one bit for each character of `text`. Letters and digits each have a bit of their own.
fn character_set(text: &str) -> u64 {
    text.bytes().fold(0, |set, byte| set | 1 << (byte.to_ascii_uppercase() % 64))
}

/// Returns whether `pattern` matches all of `name`. After a mismatch it backtracks only to the
/// latest `*`, so the work is at most the product of the two lengths.
fn glob_matches(mut pattern: &[u8], mut name: &[u8]) -> bool {
    // The rest of the pattern after the latest `*`, and of the name after what that has consumed.
    let mut backtrack = None;
    while let Some((&character, rest_of_name)) = name.split_first() {
        if let [b'*', after_star @ ..] = pattern {
            pattern = after_star;
            backtrack = Some((pattern, name));
        } else if let Some(rest_of_pattern) = consume(pattern, character) {
            pattern = rest_of_pattern;
            name = rest_of_name;
        } else if let Some((after_star, [_, unconsumed @ ..])) = backtrack {
            // Let the `*` consume one more character, and try again from there.
            pattern = after_star;
            name = unconsumed;
            backtrack = Some((pattern, name));
        } else {
            return false;
        }
    }
    pattern.iter().all(|byte| *byte == b'*')
}

/// Returns the rest of `pattern` if its first element matches `character`.
fn consume(pattern: &[u8], character: u8) -> Option<&[u8]> {
    match pattern.split_first()? {
        (b'[', rest) => {
            let end = rest.iter().position(|byte| *byte == b']')?;
            rest[..end].contains(&character).then(|| &rest[end + 1..])
        }
        (&wanted, rest) => (wanted == b'?' || wanted == character).then_some(rest),
    }
}

/// The wildcards of one index.
pub(in crate::lists) struct Wildcards {
    patterns: Vec<Pattern>,
    /// The literals under which the patterns are filed. A pattern without one is filed under `.`,
    /// with which every dotted name starts.
    literals: AhoCorasick,
    /// The positions in `patterns` of those under each literal, in the order of the list.
    filed: Vec<Vec<usize>>,
}

impl Wildcards {
    /// Builds the index, or returns `None` if there are no wildcards.
    pub(super) fn new(wildcards: Vec<(Wildcard, PatternSource)>) -> Option<Self> {
        if wildcards.is_empty() {
            return None;
        }
        let patterns: Vec<_> = wildcards.into_iter().map(Pattern::new).collect();
        let mut sharers = HashMap::<&str, usize>::new();
        for literal in patterns.iter().flat_map(|pattern| literals(&pattern.text)) {
            *sharers.entry(literal).or_default() += 1;
        }
        let cost = |literal: &&str| {
            let shortness = RARE_LITERAL_LENGTH.saturating_sub(literal.len());
            (sharers[literal] << (2 * shortness), Reverse(literal.len()))
        };
        let mut filed = HashMap::<&str, Vec<usize>>::new();
        for (position, pattern) in patterns.iter().enumerate() {
            let literal = literals(&pattern.text).min_by_key(cost).unwrap_or(".");
            filed.entry(literal).or_default().push(position);
        }
        let (literals, filed): (Vec<_>, Vec<_>) = filed.into_iter().unzip();
        Some(Self { literals: AhoCorasick::new(literals).ok()?, filed, patterns })
    }

    /// Returns the source of the first wildcard that matches the name and whose match `counts`.
    /// `dotted_name` has a dot before each label.
    pub(in crate::lists) fn find(
        &self,
        dotted_name: &str,
        counts: impl Fn(&PatternSource) -> bool,
    ) -> Option<&PatternSource> {
        let hits = self.literals.find_overlapping_iter(dotted_name);
        let mut literals: Vec<_> = hits.map(|hit| hit.pattern().as_usize()).collect();
        // A literal that recurs in the name must not multiply the work.
        literals.sort_unstable();
        literals.dedup();
        let lacks = !character_set(dotted_name);
        let is_match = |position: &&usize| {
            let pattern = &self.patterns[**position];
            pattern.needs & lacks == 0 && pattern.matches(dotted_name) && counts(&pattern.source)
        };
        let first =
            literals.iter().filter_map(|literal| self.filed[*literal].iter().find(is_match));
        Some(&self.patterns[*first.min()?].source)
    }
}
