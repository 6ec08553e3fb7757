//! One list, parsed and indexed for look-ups.

use super::dialects::{self, Parser};
use super::format::{ListFormat, ListOptions};
use super::index::{Index, IndexesBuilder};
use super::report::{ListReport, SkipReason};
use super::rule::{Action, Effect, Line, Priority, Rule, Target};

/// The rules from one file, download or configuration key. To search a list, add it to a
/// [`NameList`](crate::NameList).
pub struct List {
    origin: Box<str>,
    /// The rules, with one index for each effect.
    pub(super) indexes: Vec<Index>,
    /// The fingerprints of the rules that this list's `$badfilter` lines turn off.
    pub(super) disabled: Vec<u64>,
    /// Whether the closest of this list's rules for a name is the only one that counts.
    pub(super) closest_wins: bool,
    report: ListReport,
}

impl List {
    /// The most entries read from one list. This is over twice the size of the largest published
    /// lists, and takes 170 MB of memory.
    pub const MAX_ENTRIES: usize = 10_000_000;

    /// Parses a list in any [format](ListFormat), or a mixture of them. Lines that yield no rule
    /// are counted in the [report](Self::report). `origin` names the list in messages.
    pub fn parse(origin: &str, text: &str) -> Self {
        Self::parse_with(origin, text, ListOptions::default())
    }

    /// Parses a list like [`List::parse`], in the way that `options` say.
    pub fn parse_with(origin: &str, text: &str, options: ListOptions) -> Self {
        let mut parser = Parser::new(text, options);
        let mut builder = ListBuilder::default();
        for (number, text) in (1..).zip(text.lines()) {
            let Some((format, line)) = parser.parse_line(text) else { continue };
            if builder.report.entries + line.rules.len() > Self::MAX_ENTRIES {
                builder.report.is_too_long = true;
                break;
            }
            if !line.rules.is_empty() && !builder.report.formats.contains(&format) {
                builder.report.formats.push(format);
            }
            if let Err(reason) = builder.add(line, number, text) {
                builder.report.note_skipped(reason, number);
            }
        }
        builder.build(origin)
    }

    /// Creates a list from names that are written in a configuration file, each with its line
    /// number. A rule is one domain or pattern, or `.` for every name.
    ///
    /// # Errors
    ///
    /// Returns the index in `rules` of the first invalid rule.
    pub fn from_rules(origin: &str, rules: &[(usize, &str)]) -> Result<Self, usize> {
        let mut builder = ListBuilder::default();
        for (index, &(number, text)) in rules.iter().enumerate() {
            let line = Line::new(Action::Block, [dialects::parse_names(text.trim())]);
            builder.add(line, number, text).map_err(|_| index)?;
        }
        Ok(builder.build(origin))
    }

    /// Creates a list from the user's own filtering rules, each with its line number. A rule is one
    /// line of a list, or `.` for every name. No exception in another list overrides these rules.
    ///
    /// # Errors
    ///
    /// Returns the index in `rules` of the first one that cannot be applied, and the reason.
    pub fn from_own_rules(
        origin: &str,
        rules: &[(usize, &str)],
    ) -> Result<Self, (usize, SkipReason)> {
        let mut builder = ListBuilder::default();
        for (index, &(number, text)) in rules.iter().enumerate() {
            let mut line = dialects::parse_lone_line(text.trim());
            // A `$badfilter` rule has to stay equal to the rule that it turns off.
            if !line.disables {
                line.rules.iter_mut().for_each(|rule| rule.effect.priority = Priority::Own);
            }
            builder.add(line, number, text).map_err(|reason| (index, reason))?;
        }
        Ok(builder.build(origin))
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

/// Collects the rules of a list, line by line.
#[derive(Default)]
pub(crate) struct ListBuilder {
    indexes: IndexesBuilder,
    disabled: Vec<u64>,
    report: ListReport,
}

impl ListBuilder {
    /// Adds as many of a line's rules as it can. `text` is the line as it was written.
    fn add(&mut self, line: Line, number: usize, text: &str) -> Result<(), SkipReason> {
        let mut skipped = line.skipped;
        for rule in line.rules {
            let is_lone_label =
                matches!(&rule.target, Target::Name(_, name) if !name.contains('.'));
            if line.disables {
                self.disabled.push(rule.fingerprint());
            } else if let Err(reason) = self.indexes.add(rule, number, text) {
                skipped = Some(reason);
                continue;
            }
            self.report.entries += 1;
            self.report.lone_labels += usize::from(is_lone_label);
        }
        skipped.map_or(Ok(()), Err)
    }

    /// Adds one of dnscrypt-proxy's name patterns, as it stands in a cloaking file. Returns the
    /// domain that it names, unless it is a wildcard.
    pub(crate) fn add_dnscrypt_pattern(
        &mut self,
        pattern: &str,
        number: usize,
    ) -> Result<Option<Box<str>>, SkipReason> {
        let target = dialects::parse_dnscrypt_pattern(pattern)?;
        let domain = match &target {
            Target::Name(_, domain) => Some(domain.clone()),
            _ => None,
        };
        self.indexes.add(Rule::new(target, Effect::default()), number, pattern)?;
        Ok(domain)
    }

    pub(crate) fn build(self, origin: &str) -> List {
        let indexes = self.indexes.build();
        let is_zone_like = matches!(
            self.report.formats[..],
            [ListFormat::Dnsmasq | ListFormat::Unbound | ListFormat::Rpz]
        );
        List {
            origin: origin.into(),
            // With one kind of rule there is no contest, and look-ups can skip it.
            closest_wins: is_zone_like && indexes.len() > 1,
            indexes,
            disabled: self.disabled,
            report: self.report,
        }
    }
}
