//! The dialects in which lists are published, each with a parser of its own.
//!
//! A list that names its `format` is read by that parser alone. Otherwise `detect` says which
//! dialect each line belongs to, so that files which mix dialects work too.

mod addresses;
mod adguard;
mod detect;
mod dnsmasq;
mod domains;
mod glob;
mod hosts;
mod pihole;
mod rpz;
mod text;
mod unbound;

use super::format::{ListFormat, ListOptions};
use super::report::SkipReason;
use super::rule::{Action, Line, Scope, Target};
use adguard::Unanchored;
use detect::Detector;
pub(super) use domains::parse_dnscrypt_pattern;
use rpz::RpzParser;
use unbound::UnboundParser;

/// Parses the lines of one list, in order.
pub(super) struct Parser<'a> {
    /// The format that the list has named.
    format: Option<ListFormat>,
    /// What a bare domain covers.
    scope: Scope,
    detector: Detector,
    rpz: RpzParser,
    unbound: UnboundParser<'a>,
}

impl<'a> Parser<'a> {
    pub(super) fn new(text: &'a str, options: ListOptions) -> Self {
        Self {
            format: options.format,
            scope: if options.exact { Scope::Exact } else { Scope::DomainAndSubdomains },
            detector: Detector::new(text),
            rpz: RpzParser::default(),
            unbound: UnboundParser::new(text),
        }
    }

    /// Returns the format of a line and its rules, or `None` for a blank line, comment or header.
    pub(super) fn parse_line(&mut self, line: &str) -> Option<(ListFormat, Line)> {
        if self.rpz.continues_soa(line) {
            return None;
        }
        let content = self.detector.content_of(line)?;
        let format = self.format.unwrap_or_else(|| self.detector.format_of(content));
        let parsed = match format {
            ListFormat::Domains => Line::new(Action::Block, [domains::parse(content, self.scope)]),
            ListFormat::Dnscrypt => domains::parse_dnscrypt(content, self.scope),
            ListFormat::Hosts => hosts::parse(content),
            ListFormat::AdGuard => self.parse_adguard(content),
            ListFormat::PiHoleRegex => pihole::parse(content),
            ListFormat::Addresses => addresses::parse(content),
            ListFormat::Dnsmasq => dnsmasq::parse(content),
            ListFormat::Unbound => self.unbound.parse(content),
            ListFormat::Rpz => self.rpz.parse(content, line.starts_with(char::is_whitespace)),
        };
        Some((format, parsed))
    }

    fn parse_adguard(&self, content: &str) -> Line {
        let unanchored = match self.format {
            // AdGuard reads hosts files too.
            Some(_) if hosts::recognises(content) => return hosts::parse(content),
            Some(_) => Unanchored::AsPublished,
            None if self.detector.is_for_browsers() => Unanchored::InBrowserList(self.scope),
            None if self.detector.is_adguard() => Unanchored::InDnsList(self.scope),
            None => Unanchored::InMixedList(self.scope),
        };
        adguard::parse(content, unanchored)
    }
}

/// Parses a rule that stands alone, in any dialect. `.` stands for every name.
pub(super) fn parse_lone_line(text: &str) -> Line {
    if text == "." {
        return Line::new(Action::Block, [Ok(Target::every_name())]);
    }
    match Parser::new("", ListOptions::default()).parse_line(text) {
        Some((_, line)) if !line.rules.is_empty() || line.skipped.is_some() => line,
        _ => SkipReason::Invalid.into(),
    }
}

/// Parses a set of names that has no effect of its own: a domain, a pattern, or `.` for all.
pub(super) fn parse_names(text: &str) -> Result<Target, SkipReason> {
    let scope = Scope::DomainAndSubdomains;
    if text == "." {
        return Ok(Target::every_name());
    }
    if domains::has_keyword(text) || !adguard::recognises(text) {
        return domains::parse(text, scope);
    }
    let mut line = adguard::parse(text, Unanchored::InMixedList(scope));
    match line.rules.pop() {
        Some(rule) if !line.disables && rule.only_names_a_set() => Ok(rule.target),
        _ => Err(SkipReason::Invalid),
    }
}
