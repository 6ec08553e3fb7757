//! Regular expressions, all matched in one pass and in linear time.

use regex_automata::PatternSet;
use regex_automata::meta::Regex;
use regex_automata::nfa::thompson::{self, NFA, WhichCaptures};
use regex_automata::util::syntax;

use super::rule::PatternSource;

/// The most memory for one compiled expression. Those in published lists take a small part of it.
const MAX_PATTERN_BYTES: usize = 64 << 10;
/// The longest expression as text, which keeps even parsing it cheap.
const MAX_PATTERN_LENGTH: usize = 2_048;
/// The memory budget for all expressions of one list, which bounds the work of a look-up. It holds
/// about 300 typical expressions.
const MAX_TOTAL_BYTES: usize = 512 << 10;
/// The charge to the budget for an expression that fails to compile. Without one, a list of such
/// expressions would take minutes to parse.
const FAILED_PATTERN_BYTES: usize = MAX_PATTERN_BYTES / 32;

/// Returns the syntax options. Names are matched as lower-case ASCII, so Unicode is turned off, and
/// an expression may use either letter case.
fn dialect() -> syntax::Config {
    syntax::Config::new().case_insensitive(true).unicode(false).utf8(false)
}

#[derive(Default)]
pub(super) struct RegexesBuilder {
    expressions: Vec<String>,
    sources: Vec<PatternSource>,
    /// The part of [`MAX_TOTAL_BYTES`] that has been used.
    bytes: usize,
}

impl RegexesBuilder {
    /// Adds an expression. Returns `false` if it is invalid or exceeds a limit.
    pub(super) fn add(&mut self, expression: String, source: PatternSource) -> bool {
        if expression.len() > MAX_PATTERN_LENGTH || self.bytes > MAX_TOTAL_BYTES {
            return false;
        }
        let limits = thompson::Config::new().utf8(false).nfa_size_limit(Some(MAX_PATTERN_BYTES));
        let compiled = NFA::compiler().syntax(dialect()).configure(limits).build(&expression);
        self.bytes += compiled.as_ref().map_or(FAILED_PATTERN_BYTES, NFA::memory_usage);
        if compiled.is_ok() {
            self.expressions.push(expression);
            self.sources.push(source);
        }
        compiled.is_ok()
    }

    /// Compiles the expressions together, or returns `None` if there are none.
    pub(super) fn build(self) -> Option<Regexes> {
        if self.expressions.is_empty() {
            return None;
        }
        // `add` has already enforced the size limits.
        let config = Regex::config().utf8_empty(false).nfa_size_limit(None);
        let config = config.which_captures(WhichCaptures::None);
        let combined =
            Regex::builder().syntax(dialect()).configure(config).build_many(&self.expressions);
        Some(Regexes { combined: combined.ok()?, sources: self.sources })
    }
}

/// The regular expressions of one list.
pub(super) struct Regexes {
    combined: Regex,
    /// The source of each expression, indexed by its pattern ID in `combined`.
    sources: Vec<PatternSource>,
}

impl Regexes {
    /// Returns the source of the first expression in the list that matches `name`.
    pub(super) fn find(&self, name: &str) -> Option<&PatternSource> {
        // Most names match nothing, and this test is cheaper than finding which expressions match.
        if !self.combined.is_match(name) {
            return None;
        }
        let mut matching = PatternSet::new(self.sources.len());
        self.combined.which_overlapping_matches(&name.into(), &mut matching);
        self.sources.get(matching.iter().next()?.as_usize())
    }
}
