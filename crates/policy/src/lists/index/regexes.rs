//! Regular expressions, all matched in one pass and in linear time.

use regex_automata::PatternSet;
use regex_automata::meta::Regex;
use regex_automata::nfa::thompson::{self, NFA, WhichCaptures};
use regex_automata::util::syntax;
use regex_syntax::hir::{Class, Hir, HirKind};

use super::pattern::PatternSource;
use crate::lists::report::SkipReason;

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

/// The part of [`MAX_TOTAL_BYTES`] that the expressions of one list have used.
#[derive(Default)]
pub(super) struct RegexBudget {
    bytes: usize,
}

impl RegexBudget {
    /// Checks an expression, and charges the budget for it.
    pub(super) fn admit(&mut self, expression: &str) -> Result<(), SkipReason> {
        // The empty expression would match every name.
        if expression.is_empty() || expression.len() > MAX_PATTERN_LENGTH {
            return Err(SkipReason::BadRegex);
        }
        if self.bytes > MAX_TOTAL_BYTES {
            return Err(SkipReason::TooManyRegexes);
        }
        let parsed =
            syntax::parse_with(expression, &dialect()).map_err(|_| SkipReason::BadRegex)?;
        if !can_match_a_name(&parsed) {
            return Err(SkipReason::BrowserOnly);
        }
        let limits = thompson::Config::new().utf8(false).nfa_size_limit(Some(MAX_PATTERN_BYTES));
        let compiled = NFA::compiler().configure(limits).build_from_hir(&parsed);
        self.bytes += compiled.as_ref().map_or(FAILED_PATTERN_BYTES, NFA::memory_usage);
        compiled.map(drop).map_err(|_| SkipReason::BadRegex)
    }
}

/// Returns whether the expression can match without the punctuation of a URL. One that needs it,
/// unlike `a\.example(/.*)?`, is meant for a browser. The parser limits the depth of the recursion.
fn can_match_a_name(expression: &Hir) -> bool {
    let is_in_name = |byte: u8| !b"/:?&=".contains(&byte);
    match expression.kind() {
        HirKind::Literal(literal) => literal.0.iter().copied().all(is_in_name),
        HirKind::Class(Class::Bytes(class)) => {
            class.iter().any(|range| (range.start()..=range.end()).any(is_in_name))
        }
        HirKind::Repetition(repeated) => repeated.min == 0 || can_match_a_name(&repeated.sub),
        HirKind::Capture(group) => can_match_a_name(&group.sub),
        HirKind::Concat(parts) => parts.iter().all(can_match_a_name),
        HirKind::Alternation(choices) => choices.iter().any(can_match_a_name),
        HirKind::Empty | HirKind::Look(_) | HirKind::Class(Class::Unicode(_)) => true,
    }
}

/// The regular expressions of one index.
pub(in crate::lists) struct Regexes {
    combined: Regex,
    /// The source of each expression, indexed by its pattern ID in `combined`.
    sources: Vec<PatternSource>,
}

impl Regexes {
    /// Compiles expressions that a [`RegexBudget`] has admitted. Returns `None` if there are none.
    pub(super) fn new(admitted: Vec<(String, PatternSource)>) -> Option<Self> {
        if admitted.is_empty() {
            return None;
        }
        let (expressions, sources): (Vec<_>, Vec<_>) = admitted.into_iter().unzip();
        let config = Regex::config().utf8_empty(false).nfa_size_limit(None);
        let config = config.which_captures(WhichCaptures::None);
        let combined =
            Regex::builder().syntax(dialect()).configure(config).build_many(&expressions);
        Some(Self { combined: combined.ok()?, sources })
    }

    /// Returns the source of the first expression that matches `name` and whose match `counts`.
    pub(in crate::lists) fn find(
        &self,
        name: &str,
        counts: impl Fn(&PatternSource) -> bool,
    ) -> Option<&PatternSource> {
        // Most names match nothing, and this test is cheaper than finding which expressions match.
        if !self.combined.is_match(name) {
            return None;
        }
        let mut matching = PatternSet::new(self.sources.len());
        self.combined.which_overlapping_matches(&name.into(), &mut matching);
        matching
            .iter()
            .filter_map(|id| self.sources.get(id.as_usize()))
            .find(|source| counts(source))
    }
}
