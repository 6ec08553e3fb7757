//! The account of what a list's lines yielded, and why some yielded nothing.

use std::fmt;

use super::format::ListFormat;

/// The most line numbers kept for one reason, so that they fit one line of the log.
const MAX_REPORTED_LINES: usize = 5;

/// The reason why a line, or a part of it, yields no rule. `Display` writes it for the operator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SkipReason {
    /// The text is in no known format.
    Invalid,
    /// The rule concerns a URL's path, the kind of request, or the elements of a page.
    BrowserOnly,
    /// The rule has AdGuard's `$client` or `$ctag`.
    ForSomeClients,
    /// The rule has dnscrypt-proxy's `@schedule`.
    Scheduled,
    /// The rule has an option, trigger or action that is not supported.
    Unsupported,
    /// The rule gives a name another address, alias or resolver, which a list may not do.
    Redirect,
    /// The line is a setting of dnsmasq or Unbound that blocks nothing.
    ServerSetting,
    /// The regular expression is invalid or too large, or needs backtracking.
    BadRegex,
    /// The list has reached its limit on regular expressions.
    TooManyRegexes,
    /// The list has reached its limit on wildcards.
    TooManyWildcards,
    /// The list has reached its limit on different sets of query types.
    TooManyTypeSets,
}

impl SkipReason {
    /// Returns whether the operator may lose something that they expect of the list. The other
    /// reasons are normal in a list that was written for another program.
    pub fn is_fault(self) -> bool {
        !matches!(
            self,
            Self::BrowserOnly
                | Self::ForSomeClients
                | Self::Scheduled
                | Self::Unsupported
                | Self::ServerSetting
        )
    }
}

impl fmt::Display for SkipReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Invalid => "not a valid rule",
            Self::BrowserOnly => "only a browser can apply it",
            Self::ForSomeClients => "$client and $ctag are not supported",
            Self::Scheduled => "schedules (@name) are not supported",
            Self::Unsupported => "its option, trigger or action is not supported",
            Self::Redirect => "it redirects a name, and a list may only block or allow",
            Self::ServerSetting => "a server setting, not a rule",
            Self::BadRegex => {
                "the regular expression is invalid, too large, or has look-around or \
                 back-references"
            }
            Self::TooManyRegexes => "over the limit on regular expressions in one list",
            Self::TooManyWildcards => "over the limit on wildcards in one list",
            Self::TooManyTypeSets => "over the limit on sets of query types in one list",
        })
    }
}

/// The lines of a list that were skipped for one reason. `Display` writes, for example, "2 lines
/// (3, 7): not a valid rule".
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SkippedLines {
    /// Why the lines were skipped.
    pub reason: SkipReason,
    /// The number of lines.
    pub count: usize,
    /// The numbers of the first few lines, counted from 1.
    pub first_lines: Vec<usize>,
}

impl fmt::Display for SkippedLines {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let numbers: Vec<_> = self.first_lines.iter().map(usize::to_string).collect();
        let numbers = numbers.join(", ");
        let Self { reason, count, .. } = self;
        match count {
            1 => write!(f, "line {numbers}: {reason}"),
            2..=MAX_REPORTED_LINES => write!(f, "{count} lines ({numbers}): {reason}"),
            _ => write!(f, "{count} lines ({numbers} and more): {reason}"),
        }
    }
}

/// The counts of what was accepted and skipped while parsing a list or a hosts file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListReport {
    /// The number of rules that were accepted, including exceptions.
    pub entries: usize,
    /// The formats in which the accepted rules are written, in the order of their first use.
    pub formats: Vec<ListFormat>,
    /// The skipped lines, by reason, in the order of each reason's first line.
    pub skipped: Vec<SkippedLines>,
    /// The number of lines skipped because only a browser can apply them, such as rules for a URL's
    /// path or for elements of a page.
    pub browser_rules: usize,
    /// The number of lines skipped, wholly or in part, for a [fault](SkipReason::is_fault).
    pub bad_lines: usize,
    /// The numbers of the first few bad lines, counted from 1.
    pub first_bad_lines: Vec<usize>,
    /// The number of entries that are a single label. Such an entry may be a top-level domain, or
    /// a word such as `Error` from a download that is not a list at all.
    pub lone_labels: usize,
    /// Whether parsing stopped early because the list has more than
    /// [`List::MAX_ENTRIES`](crate::List::MAX_ENTRIES) entries.
    pub is_too_long: bool,
}

impl ListReport {
    pub(crate) fn note_skipped(&mut self, reason: SkipReason, line: usize) {
        let remember = |lines: &mut Vec<usize>| {
            if lines.len() < MAX_REPORTED_LINES {
                lines.push(line);
            }
        };
        match self.skipped.iter_mut().find(|skipped| skipped.reason == reason) {
            Some(skipped) => {
                skipped.count += 1;
                remember(&mut skipped.first_lines);
            }
            None => self.skipped.push(SkippedLines { reason, count: 1, first_lines: vec![line] }),
        }
        if reason == SkipReason::BrowserOnly {
            self.browser_rules += 1;
        } else if reason.is_fault() {
            self.bad_lines += 1;
            remember(&mut self.first_bad_lines);
        }
    }
}
