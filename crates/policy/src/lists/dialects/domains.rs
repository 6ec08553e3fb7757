//! Lists with one domain or wildcard on each line, of which dnscrypt-proxy's are one kind.
//!
//! `a.example`, `.a.example` and `*.a.example` all cover the domain and its subdomains, and
//! `=a.example` covers the domain alone. `regex:` and `wildcard:` say how to read what follows.

use super::text::{is_word, strip_keyword};
use super::{addresses, glob};
use crate::lists::report::SkipReason;
use crate::lists::rule::{Action, Line, Scope, Target};

/// Returns whether `content` has a keyword, or is a domain of several labels with no loose end.
pub(super) fn recognises(content: &str) -> bool {
    let domain = content.strip_prefix('=').or_else(|| parent_of(content)).unwrap_or(content);
    let is_domain_character =
        |character: char| character.is_alphanumeric() || "-_.".contains(character);
    let is_domain = domain.contains('.')
        && domain.starts_with(|first: char| first.is_alphanumeric())
        && domain.ends_with(|last: char| last.is_alphanumeric())
        && domain.chars().all(is_domain_character);
    is_domain || has_keyword(content)
}

pub(super) fn has_keyword(content: &str) -> bool {
    strip_keyword(content, "regex:").or_else(|| strip_keyword(content, "wildcard:")).is_some()
}

/// Returns whether the line ends in the name of one of dnscrypt-proxy's schedules, as in
/// `a.example @work`.
pub(super) fn has_schedule(content: &str) -> bool {
    content.rsplit_once('@').is_some_and(|(pattern, schedule)| {
        pattern.ends_with(char::is_whitespace) && !schedule.is_empty() && is_word(schedule)
    })
}

/// Returns the domain of `*.a.example` or `.a.example`.
fn parent_of(text: &str) -> Option<&str> {
    text.strip_prefix("*.").or(text.strip_prefix('.'))
}

fn is_wildcard(text: &str) -> bool {
    text.contains(['*', '?', '['])
}

/// Parses a domain or pattern. `bare` is the scope of a domain without a prefix.
pub(super) fn parse(text: &str, bare: Scope) -> Result<Target, SkipReason> {
    if let Some(expression) = strip_keyword(text, "regex:") {
        return Ok(Target::Regex(expression.into()));
    }
    if let Some(pattern) = strip_keyword(text, "wildcard:") {
        return glob::parse(pattern, false);
    }
    if let Some(domain) = text.strip_prefix('=') {
        return Target::name(Scope::Exact, domain);
    }
    match parent_of(text) {
        // A stray `*` must not block everything.
        _ if !text.contains(char::is_alphanumeric) => Err(SkipReason::Invalid),
        Some(parent) if !is_wildcard(parent) => Target::name(Scope::DomainAndSubdomains, parent),
        None if !is_wildcard(text) => Target::name(bare, text),
        _ => glob::parse(text.trim_start_matches('.'), text.starts_with('.')),
    }
}

/// Parses a line of dnscrypt-proxy's blocked or allowed names or addresses.
pub(super) fn parse_dnscrypt(content: &str, bare: Scope) -> Line {
    let target = if content.contains('@') {
        Err(SkipReason::Scheduled)
    } else if addresses::is_address_like(content) {
        addresses::parse_network(content)
    } else if content.starts_with('*') {
        parse_dnscrypt_pattern(content)
    } else {
        parse(content, bare)
    };
    Line::new(Action::Block, [target])
}

/// Parses a pattern as dnscrypt-proxy does, for which `*a.example` is the same as `*.a.example`.
pub(in crate::lists) fn parse_dnscrypt_pattern(pattern: &str) -> Result<Target, SkipReason> {
    let domain = pattern.strip_prefix('*').filter(|rest| !is_wildcard(rest));
    parse(domain.unwrap_or(pattern), Scope::DomainAndSubdomains)
}
