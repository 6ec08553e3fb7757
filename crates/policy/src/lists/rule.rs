//! The rules that a line of a list is parsed into, whatever its format.

use odoh_formats::Host;

use crate::hosts;

/// The names that a rule for one domain covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scope {
    DomainAndSubdomains = 0,
    Exact = 1,
    SubdomainsOnly = 2,
}

pub(super) enum Rule {
    /// A domain in lower-case ASCII, without its final dot.
    Name(Scope, Box<str>),
    Wildcard(Wildcard),
    Regex(String),
}

impl Rule {
    /// Creates a rule for a domain, which must be a valid host name.
    pub(super) fn name(scope: Scope, text: &str) -> Result<Self, Skipped> {
        match text.parse() {
            Ok(Host::Name(name)) => Ok(Self::Name(scope, name)),
            Ok(Host::Address(_)) | Err(_) => Err(Skipped::Invalid),
        }
    }
}

/// A pattern in which `*` stands for any run of characters, including dots, and `?` for any one.
pub(super) struct Wildcard {
    /// The pattern, in lower-case ASCII.
    pub(super) text: String,
    /// Whether the rule also covers the subdomains of each name that matches.
    pub(super) includes_subdomains: bool,
}

/// The line that a wildcard or regular expression came from, kept to explain a match.
pub(super) struct PatternSource {
    pub(super) line: usize,
    pub(super) text: Box<str>,
}

/// The reason why some text yields no rule.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Skipped {
    /// The rule depends on more than the name, such as a URL's path or the kind of request.
    NotForDns,
    /// The text is in no known format, or asks for something other than blocking or allowing.
    Invalid,
}

/// The result of parsing one line. The default value stands for a blank line or a comment.
#[derive(Default)]
pub(super) struct Line {
    pub(super) rules: Vec<Rule>,
    /// Whether the rules are exceptions, which name what must never be blocked.
    pub(super) is_exception: bool,
    /// Set if the line, or a part of it, yields no rule.
    pub(super) skipped: Option<Skipped>,
}

impl FromIterator<Result<Rule, Skipped>> for Line {
    fn from_iter<I: IntoIterator<Item = Result<Rule, Skipped>>>(rules: I) -> Self {
        let mut line = Self::default();
        for rule in rules {
            match rule {
                Ok(rule) => line.rules.push(rule),
                Err(skipped) => line.skipped = Some(skipped),
            }
        }
        line
    }
}

impl From<Result<Rule, Skipped>> for Line {
    fn from(rule: Result<Rule, Skipped>) -> Self {
        Self::from_iter([rule])
    }
}

/// Returns whether `text` is an address that block lists use to block a name, such as `0.0.0.0`.
pub(super) fn is_sinkhole(text: &str) -> bool {
    text.parse().is_ok_and(hosts::is_sinkhole)
}
