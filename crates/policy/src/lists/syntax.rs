//! The formats in which lists are published. The format is detected for each line.

use std::net::IpAddr;

use super::rpz::RpzParser;
use super::rule::{Line, Rule, Scope, Skipped, Wildcard, is_sinkhole};
use crate::hosts;

/// The longest wildcard pattern, which is the length of the longest name as text.
const MAX_WILDCARD_LENGTH: usize = 253;

/// The separators of Adblock's cosmetic rules, which hide or change elements of a page.
const COSMETIC_MARKERS: [&str; 7] = ["##", "#@#", "#?#", "#$#", "#%#", "#@$#", "$$"];

/// The types of Unbound's `local-zone:` that stop all names in the zone from being resolved.
const BLOCKING_ZONE_TYPES: [&str; 10] = [
    "always_nxdomain",
    "always_refuse",
    "always_null",
    "always_nodata",
    "always_deny",
    "refuse",
    "deny",
    "inform_deny",
    "static",
    "redirect",
];

/// Parses the lines of one list, in order.
#[derive(Default)]
pub(super) struct Parser {
    rpz: RpzParser,
    /// Whether an `[Adblock]` header has shown that the list is written for browsers.
    is_adblock: bool,
}

impl Parser {
    pub(super) fn parse_line(&mut self, line: &str) -> Line {
        let line = line.trim();
        if self.rpz.is_inside_soa() {
            self.rpz.skip_soa_line(without_comment(line));
            return Line::default();
        }
        if let Some((address, names)) = hosts::parse_line(line) {
            // Any other address redirects the name, which a block list may not do.
            let blocks = hosts::is_sinkhole(address);
            let rule =
                |name| if blocks { Rule::name(Scope::Exact, name) } else { Err(Skipped::Invalid) };
            return names.map(rule).collect();
        }
        let content = without_comment(line);
        let is_header = content.starts_with('[') && content.ends_with(']');
        self.is_adblock |= is_header && strip_keyword(content, "[adblock").is_some();
        if is_generic_cosmetic_rule(line) {
            Err(Skipped::NotForDns).into()
        } else if content.is_empty() || is_header || content.eq_ignore_ascii_case("server:") {
            Line::default()
        } else if let Some(exception) = content.strip_prefix("@@") {
            Line { is_exception: true, ..self.parse_rule(exception).into() }
        } else {
            parse_dnsmasq(content)
                .or_else(|| parse_unbound(content))
                .or_else(|| self.rpz.parse_line(content))
                .unwrap_or_else(|| self.parse_rule(content).into())
        }
    }

    /// Parses a domain or pattern. In an Adblock list, a plain word such as `ads` or `/ads/`
    /// matches a part of any URL, so it is not taken for a top-level domain or a regular
    /// expression.
    fn parse_rule(&self, text: &str) -> Result<Rule, Skipped> {
        let is_word_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
        if self.is_adblock && text.trim_matches(['/', '.']).bytes().all(is_word_byte) {
            return Err(Skipped::NotForDns);
        }
        parse_rule(text)
    }
}

/// Removes a comment, which starts with `#`, `!` or `;` at the start of a word. A `#` inside a word
/// is kept, because cutting the cosmetic rule `a.example##.ad` there would block the whole domain.
fn without_comment(line: &str) -> &str {
    let starts_word = |at: &usize| line[..*at].chars().next_back().is_none_or(char::is_whitespace);
    let comment = line.match_indices(['#', '!', ';']).map(|(at, _)| at).find(starts_word);
    line[..comment.unwrap_or(line.len())].trim_end()
}

/// Returns whether the line is a cosmetic rule for all sites, such as `##.ad`, and not a comment.
fn is_generic_cosmetic_rule(line: &str) -> bool {
    line.strip_prefix("##").is_some_and(|selector| selector.starts_with(['.', '[']))
}

/// Removes `keyword`, in any letter case, and the spaces after it from the start of `text`.
fn strip_keyword<'a>(text: &'a str, keyword: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(keyword.len())?;
    start.eq_ignore_ascii_case(keyword).then(|| rest.trim_start())
}

/// Parses a dnsmasq option such as `address=/a.example/b.example/0.0.0.0`. Returns `None` if the
/// line is in another format.
fn parse_dnsmasq(content: &str) -> Option<Line> {
    let (option, value) = content.split_once('=')?;
    let option_is = |name: &str| option.trim().eq_ignore_ascii_case(name);
    let is_address = option_is("address");
    if !(is_address || option_is("local") || option_is("server")) {
        return None;
    }
    let (domains, destination) = value.trim().strip_prefix('/')?.rsplit_once('/')?;
    let is_exception = match destination {
        "" => false,
        // For `address`, `#` is the null address. For the others, it means the usual servers.
        "#" => !is_address,
        address if is_address && is_sinkhole(address) => false,
        _ => return Some(Err(Skipped::Invalid).into()),
    };
    let rules = domains
        .split('/')
        .map(|domain| Rule::name(Scope::DomainAndSubdomains, domain.trim_start_matches('.')));
    Some(Line { is_exception, ..rules.collect() })
}

/// Parses Unbound's `local-zone: "a.example." always_nxdomain` or `local-data: "a.example A
/// 0.0.0.0"`. Returns `None` if the line is in another format.
fn parse_unbound(content: &str) -> Option<Line> {
    let (is_zone, value) = match strip_keyword(content, "local-zone:") {
        Some(value) => (true, value),
        None => (false, strip_keyword(content, "local-data:")?),
    };
    let words = value.split(|c: char| c.is_whitespace() || "\"'".contains(c));
    let mut words = words.filter(|word| !word.is_empty());
    let blocks =
        |kind: &str| BLOCKING_ZONE_TYPES.iter().any(|known| known.eq_ignore_ascii_case(kind));
    let name = words.next()?;
    let line = match words.next_back() {
        kind if is_zone && kind.is_none_or(blocks) => {
            Rule::name(Scope::DomainAndSubdomains, name).into()
        }
        Some("always_transparent") => {
            Line { is_exception: true, ..Rule::name(Scope::DomainAndSubdomains, name).into() }
        }
        Some(address) if !is_zone && is_sinkhole(address) => Rule::name(Scope::Exact, name).into(),
        _ => Err(Skipped::Invalid).into(),
    };
    Some(line)
}

/// Parses a single rule: a domain, a wildcard, a regular expression or an Adblock rule.
pub(super) fn parse_rule(text: &str) -> Result<Rule, Skipped> {
    if let Some(expression) = strip_keyword(text, "regex:") {
        return parse_regex(expression);
    }
    if let Some(pattern) = strip_keyword(text, "wildcard:") {
        return parse_wildcard(pattern, false);
    }
    // `$important` is the only Adblock option that does not narrow its rule, so it can be ignored.
    let text = match text.rsplit_once('$') {
        Some((rule, option)) if option.eq_ignore_ascii_case("important") => rule,
        _ => text,
    };
    if let Some(expression) = text.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) {
        // No name contains a slash, so an expression with one outside `[^/]` is meant for URLs.
        let is_for_urls = expression.replace("[^/", "").replace("[^\\/", "").contains('/');
        return if is_for_urls { Err(Skipped::NotForDns) } else { parse_regex(expression) };
    }
    parse_domain_rule(text)
}

/// Parses a domain or wildcard, with an optional prefix (`=`, `.` or `*.`) or Adblock anchors.
fn parse_domain_rule(text: &str) -> Result<Rule, Skipped> {
    let host = text.trim_start_matches('|').trim_end_matches('|');
    let host = host.strip_suffix('^').unwrap_or(host);
    let is_anchored = host.len() < text.len();
    // A leading `=` marks an exact name, except inside Adblock anchors, where it is part of a URL.
    let (is_marked_exact, host) = match host.strip_prefix('=') {
        Some(rest) if !is_anchored => (true, rest),
        _ => (false, host),
    };
    if has_browser_syntax(host) {
        // The selector of a cosmetic rule may contain spaces. No other rule does.
        let is_prose = text.contains(char::is_whitespace) && !text.contains('#');
        return Err(if is_prose { Skipped::Invalid } else { Skipped::NotForDns });
    }
    if is_marked_exact {
        return Rule::name(Scope::Exact, host);
    }
    let parent = host.strip_prefix("*.").or(host.strip_prefix('.'));
    let domain = parent.unwrap_or(host);
    if is_part_of_url(text, domain) {
        Err(Skipped::NotForDns)
    } else if !domain.contains(char::is_alphanumeric) {
        // A stray `*` must not block everything.
        Err(Skipped::Invalid)
    } else if domain.contains('*') {
        let includes_subdomains = text.starts_with("||") || host.starts_with('.');
        parse_wildcard(host.trim_start_matches('.'), includes_subdomains)
    } else if text.starts_with('|') && !text.starts_with("||") {
        Rule::name(Scope::Exact, domain)
    } else if is_anchored && parent.is_some() {
        // `||*.a.example^` does not cover `a.example` itself.
        Rule::name(Scope::SubdomainsOnly, domain)
    } else {
        Rule::name(Scope::DomainAndSubdomains, domain)
    }
}

/// Returns whether `host` has URL punctuation, Adblock options or a cosmetic rule's separator.
fn has_browser_syntax(host: &str) -> bool {
    host.contains(['/', '^', '$', '?', '&', '=', ':'])
        || COSMETIC_MARKERS.iter().any(|marker| host.contains(marker))
}

/// Returns whether a rule that looks like a domain is meant to match a part of a URL. Taking
/// `||ads.`, `.link.` or `.zip|` for a domain would block a whole top-level domain.
fn is_part_of_url(rule: &str, domain: &str) -> bool {
    let is_one_label = !domain.is_empty() && !domain.trim_end_matches('.').contains('.');
    let is_open_ended = rule.starts_with(['|', '.']) && rule.ends_with('.');
    let matches_url_end = rule.ends_with('|') && !rule.starts_with('|') && !rule.ends_with("^|");
    let matches_address = rule.starts_with('|') && domain.parse::<IpAddr>().is_ok();
    (is_one_label && is_open_ended) || matches_url_end || matches_address
}

/// Rejects the empty expression, which would match every name. The syntax is checked later, when
/// the expression is compiled.
fn parse_regex(expression: &str) -> Result<Rule, Skipped> {
    if expression.is_empty() { Err(Skipped::Invalid) } else { Ok(Rule::Regex(expression.into())) }
}

fn parse_wildcard(pattern: &str, includes_subdomains: bool) -> Result<Rule, Skipped> {
    let labels = pattern.strip_suffix('.').unwrap_or(pattern).split('.');
    let labels: Option<Vec<_>> = labels.map(wildcard_label).collect();
    let text = labels.ok_or(Skipped::Invalid)?.join(".");
    if text.len() > MAX_WILDCARD_LENGTH {
        return Err(Skipped::Invalid);
    }
    Ok(Rule::Wildcard(Wildcard { text, includes_subdomains }))
}

/// Converts one label of a wildcard to lower-case ASCII, or returns `None` if it is invalid.
fn wildcard_label(label: &str) -> Option<String> {
    // Punycode encodes a label as a whole, so a part of a Unicode label cannot be matched.
    if !label.is_ascii() && label.contains(['*', '?']) {
        return None;
    }
    let ascii = odoh_formats::to_ascii(label)?;
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_*?".contains(&byte);
    (!ascii.is_empty() && ascii.bytes().all(is_allowed)).then(|| ascii.to_ascii_lowercase())
}
