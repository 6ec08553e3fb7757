//! One list, parsed and indexed for look-ups.

use super::names::{Entry, NameSet};
use super::regexes::{Regexes, RegexesBuilder};
use super::rule::{Line, PatternSource, Rule, Scope, Skipped};
use super::syntax::{self, Parser};
use super::wildcards::{Wildcards, WildcardsBuilder};

/// The most bad lines whose numbers a report keeps, so that it fits one line of the log.
const MAX_REPORTED_LINES: usize = 5;

/// The most characters kept of a pattern's line. The text is used only to explain a match.
const MAX_SOURCE_CHARACTERS: usize = 300;

/// The counts of what was accepted and skipped while parsing a list or a hosts file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListReport {
    /// The number of rules that were accepted, including exceptions.
    pub entries: usize,
    /// The number of lines skipped because only a browser can apply them, such as rules for a URL's
    /// path or for elements of a page.
    pub browser_rules: usize,
    /// The number of lines that are invalid, wholly or in part, or exceed a limit on patterns.
    pub bad_lines: usize,
    /// The numbers of the first few bad lines, counted from 1.
    pub first_bad_lines: Vec<usize>,
    /// The number of entries that are a single label. Such an entry may be a top-level domain, or
    /// a word such as `Error` from a download that is not a list at all.
    pub lone_labels: usize,
    /// Whether parsing stopped early because the list has more than [`List::MAX_ENTRIES`] entries.
    pub is_too_long: bool,
}

impl ListReport {
    pub(crate) fn note_bad_line(&mut self, number: usize) {
        self.bad_lines += 1;
        if self.first_bad_lines.len() < MAX_REPORTED_LINES {
            self.first_bad_lines.push(number);
        }
    }
}

/// The rules from one file, download or configuration key. To search a list, add it to a
/// [`NameList`](crate::NameList).
pub struct List {
    origin: Box<str>,
    pub(super) entries: Rules,
    /// The rules that name what must never be blocked, such as `@@||a.example^`.
    pub(super) exceptions: Rules,
    report: ListReport,
}

impl List {
    /// The most entries read from one list. This is over twice the size of the largest published
    /// lists, and takes 170 MB of memory.
    pub const MAX_ENTRIES: usize = 10_000_000;

    /// Parses a list of domains or patterns, or one in hosts, Adblock, dnsmasq, Unbound or RPZ
    /// format. The format is detected for each line, and lines that yield no rule are counted in
    /// the [report](Self::report). `origin` names the list in messages.
    pub fn parse(origin: &str, text: &str) -> Self {
        let mut parser = Parser::default();
        let mut entries = RulesBuilder::default();
        let mut exceptions = RulesBuilder::default();
        let mut report = ListReport::default();
        for (number, text) in (1..).zip(text.lines()) {
            let Line { rules, is_exception, mut skipped } = parser.parse_line(text);
            if report.entries + rules.len() > Self::MAX_ENTRIES {
                report.is_too_long = true;
                break;
            }
            let builder = if is_exception { &mut exceptions } else { &mut entries };
            for rule in rules {
                let is_single_label = matches!(&rule, Rule::Name(_, name) if !name.contains('.'));
                if builder.add(rule, number, text) {
                    report.entries += 1;
                    report.lone_labels += usize::from(is_single_label);
                } else {
                    skipped = Some(Skipped::Invalid);
                }
            }
            match skipped {
                Some(Skipped::NotForDns) => report.browser_rules += 1,
                Some(Skipped::Invalid) => report.note_bad_line(number),
                None => {}
            }
        }
        Self {
            origin: origin.into(),
            entries: entries.build(),
            exceptions: exceptions.build(),
            report,
        }
    }

    /// Creates a list from rules that are written in a configuration file, each with its line
    /// number. A rule is one domain or pattern, or `.` for every name.
    ///
    /// # Errors
    ///
    /// Returns the index in `rules` of the first invalid rule.
    pub fn from_rules(origin: &str, rules: &[(usize, &str)]) -> Result<Self, usize> {
        let mut entries = RulesBuilder::default();
        for (index, &(line, text)) in rules.iter().enumerate() {
            let rule = match text.trim() {
                "." => Rule::Name(Scope::DomainAndSubdomains, "".into()),
                text => syntax::parse_rule(text).map_err(|_| index)?,
            };
            if !entries.add(rule, line, text) {
                return Err(index);
            }
        }
        Ok(Self {
            origin: origin.into(),
            entries: entries.build(),
            exceptions: RulesBuilder::default().build(),
            report: ListReport { entries: rules.len(), ..ListReport::default() },
        })
    }

    /// Returns the name of the list for messages, usually its path or URL.
    pub fn origin(&self) -> &str {
        &self.origin
    }

    /// Returns the counts of what was accepted and skipped when the list was parsed.
    pub fn report(&self) -> &ListReport {
        &self.report
    }
}

/// The entries or the exceptions of one list, with an index for each kind of rule.
pub(super) struct Rules {
    pub(super) names: NameSet,
    pub(super) wildcards: Option<Wildcards>,
    pub(super) regexes: Option<Regexes>,
}

#[derive(Default)]
struct RulesBuilder {
    names: Vec<Entry>,
    wildcards: WildcardsBuilder,
    regexes: RegexesBuilder,
}

impl RulesBuilder {
    /// Adds a rule. Returns `false` if it is a pattern that is invalid or exceeds a limit.
    fn add(&mut self, rule: Rule, line: usize, text: &str) -> bool {
        let source = || PatternSource {
            line,
            text: text.trim().chars().take(MAX_SOURCE_CHARACTERS).collect(),
        };
        match rule {
            Rule::Name(scope, name) => {
                self.names.push(Entry::new(&name, scope, line));
                true
            }
            Rule::Wildcard(wildcard) => self.wildcards.add(wildcard, source()),
            Rule::Regex(expression) => self.regexes.add(expression, source()),
        }
    }

    fn build(self) -> Rules {
        Rules {
            names: NameSet::new(self.names),
            wildcards: self.wildcards.build(),
            regexes: self.regexes.build(),
        }
    }
}
