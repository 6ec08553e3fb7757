//! The pattern of an AdGuard rule, which matches any part of a name unless it is anchored.

use crate::lists::dialects::text::{is_label_byte, is_word, strip_keyword};
use crate::lists::dialects::{addresses, domains, glob};
use crate::lists::report::SkipReason;
use crate::lists::rule::{Scope, Target};

/// The starts of a URL after which its host follows. AdGuard matches a name as `http://name`.
const SCHEMES: [&str; 4] = ["://", "*://", "http://", "|http://"];

/// How a pattern without any anchor is read. Each scope is that of a bare domain.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::lists::dialects) enum Unanchored {
    /// As AdGuard reads it, because the list has named its format.
    AsPublished,
    /// As a part of a name, unless it is a whole domain or a lone word.
    InDnsList(Scope),
    /// The same, but a lone word such as `ads` or `/ads/` is meant for URLs.
    InBrowserList(Scope),
    /// As a domain or wildcard, like the list's other lines.
    InMixedList(Scope),
}

/// Where in a name the pattern must start.
#[derive(Clone, Copy, PartialEq)]
enum Start {
    Anywhere,
    /// At the start of the name: `|` or `://`.
    Name,
    /// At the start of any label: `||`.
    Label,
}

/// Parses a line that has only a pattern. AdGuard takes a domain there for that exact name.
pub(super) fn parse_whole_line(pattern: &str) -> Result<Target, SkipReason> {
    let is_domain =
        pattern.starts_with(char::is_alphanumeric) && pattern.ends_with(char::is_alphanumeric);
    match Target::name(Scope::Exact, pattern) {
        Ok(target) if is_domain => Ok(target),
        _ => parse(pattern, Unanchored::AsPublished),
    }
}

pub(super) fn parse(pattern: &str, unanchored: Unanchored) -> Result<Target, SkipReason> {
    let is_for_browsers = matches!(unanchored, Unanchored::InBrowserList(_));
    if is_for_browsers && is_word(pattern.trim_matches(['/', '.'])) {
        return Err(SkipReason::BrowserOnly);
    }
    if let Some(expression) = pattern.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) {
        return Ok(Target::Regex(expression.into()));
    }
    let (start, rest) = split_start(pattern);
    let (body, is_closed) = split_end(rest);
    if body == pattern
        && let Some(scope) = scope_as_plain_rule(pattern, unanchored)
    {
        return domains::parse(pattern, scope);
    }
    if let Some(network) = parse_network(body, is_closed) {
        return network;
    }
    if body.contains(char::is_whitespace) || !body.contains(char::is_alphanumeric) {
        // This is prose, or a stray `*` that must not block everything.
        return Err(SkipReason::Invalid);
    }
    let is_in_name = |byte: u8| is_label_byte(byte) || !byte.is_ascii() || b".*".contains(&byte);
    // To a browser, `.zip|` is the end of a URL and `|ads` is its start.
    let is_at_url_edge = is_for_browsers
        && !pattern.contains('^')
        && start != Start::Label
        && (pattern.starts_with('|') != pattern.ends_with('|'));
    if is_at_url_edge || !body.bytes().all(is_in_name) {
        return Err(SkipReason::BrowserOnly);
    }
    target_for(start, body, is_closed)
}

fn split_start(pattern: &str) -> (Start, &str) {
    if let Some(rest) = pattern.strip_prefix("||") {
        return (Start::Label, rest);
    }
    let after_scheme = SCHEMES.iter().find_map(|scheme| strip_keyword(pattern, scheme));
    match after_scheme.or(pattern.strip_prefix('|')) {
        Some(rest) => (Start::Name, rest),
        None => (Start::Anywhere, pattern),
    }
}

/// Removes `^` or `|` from the end, and returns whether there was one. In a name, the separator
/// `^` matches only the end, so a `*` after it matches nothing more.
fn split_end(pattern: &str) -> (&str, bool) {
    let body = match pattern.split_once('^') {
        Some((body, rest)) if rest.chars().all(|mark| "^*|".contains(mark)) => body,
        _ => pattern.strip_suffix('|').unwrap_or(pattern),
    };
    (body, body != pattern)
}

/// Returns the scope of a bare domain, if an unanchored pattern is to be read as in a plain list.
fn scope_as_plain_rule(pattern: &str, unanchored: Unanchored) -> Option<Scope> {
    let is_top_level_domain = || {
        let word = pattern.trim_start_matches("*.");
        is_word(word) && word.trim_matches(['-', '_']) == word
    };
    let (scope, is_plain) = match unanchored {
        Unanchored::AsPublished => return None,
        Unanchored::InMixedList(scope) => (scope, !pattern.contains(['/', '&', ':', '^', '='])),
        Unanchored::InDnsList(scope) | Unanchored::InBrowserList(scope) => {
            (scope, is_top_level_domain())
        }
    };
    let is_plain = is_plain || domains::recognises(pattern);
    (is_plain && !addresses::is_address_like(pattern)).then_some(scope)
}

/// Parses an address, or its leading parts as in `||192.0.2.`. Returns `None` for a name.
fn parse_network(body: &str, is_closed: bool) -> Option<Result<Target, SkipReason>> {
    // One number, as in `||163.`, is more likely the start of a name than of an address.
    let is_one_number = !body.trim_end_matches(['.', '*']).contains(['.', ':']);
    if is_one_number || !addresses::is_address_like(body) {
        return None;
    }
    let network = if body.ends_with('.') && !is_closed {
        addresses::parse_network(&format!("{body}*"))
    } else {
        addresses::parse_network(body)
    };
    // What has a slash and is no network is an address with a path.
    Some(
        network.map_err(|reason| if body.contains('/') { SkipReason::BrowserOnly } else { reason }),
    )
}

/// Returns a rule for a domain where the pattern amounts to one, and a wildcard otherwise.
fn target_for(start: Start, body: &str, is_closed: bool) -> Result<Target, SkipReason> {
    // No name starts with a dot, so `||.a.example^` can only mean the subdomains.
    let (start, body) = match body.strip_prefix("*.").or(body.strip_prefix('.')) {
        Some(parent) if is_closed && !parent.contains('*') => {
            return Target::name(Scope::SubdomainsOnly, parent);
        }
        Some(_) => (Start::Anywhere, body),
        None => (start, body),
    };
    match start {
        Start::Label if is_closed && !body.contains('*') => {
            Target::name(Scope::DomainAndSubdomains, body)
        }
        Start::Name if is_closed && !body.contains('*') => Target::name(Scope::Exact, body),
        // An open end cannot be put inside a Unicode label, which is taken to be whole.
        _ => {
            let body =
                odoh_formats::to_ascii(body).filter(|_| !body.contains('*')).unwrap_or(body.into());
            let before = if start == Start::Anywhere { "*" } else { "" };
            let after = if is_closed { "" } else { "*" };
            glob::parse(&format!("{before}{body}{after}"), start == Start::Label)
        }
    }
}
