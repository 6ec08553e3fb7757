//! What is kept of a wildcard or regular expression besides its compiled form.

use crate::lists::rule::{ExemptDomains, Rule};

/// The most characters kept of a pattern's line. The text is used only to explain a match.
const MAX_SOURCE_CHARACTERS: usize = 300;

/// The line that a pattern came from, and the conditions under which its match counts.
pub(in crate::lists) struct PatternSource {
    pub(in crate::lists) line: usize,
    pub(in crate::lists) text: Box<str>,
    pub(in crate::lists) fingerprint: u64,
    pub(in crate::lists) exempt: ExemptDomains,
}

impl PatternSource {
    pub(super) fn new(rule: Rule, line: usize, text: &str) -> Self {
        Self {
            line,
            text: text.trim().chars().take(MAX_SOURCE_CHARACTERS).collect(),
            fingerprint: rule.fingerprint(),
            exempt: rule.exempt,
        }
    }
}
