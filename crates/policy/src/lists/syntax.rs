//! The forms in which lists are published. Each line is told by its own shape.

use odoh_formats::Host;

use super::rpz::Zone;
use super::wildcards::Wildcard;
use crate::hosts;

/// As for a name.
const LONGEST_WILDCARD: usize = 253;

/// What marks a rule that hides parts of a page.
const COSMETIC: [&str; 7] = ["##", "#@#", "#?#", "#$#", "#%#", "#@$#", "$$"];

/// The types of Unbound's `local-zone:` that answer for the whole zone.
const BLOCKING_ZONES: [&str; 10] = [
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reach {
    AndBelow,
    Exact,
    OnlyBelow,
}

pub(super) enum Rule {
    /// A name in lower-case ASCII, without its final dot.
    Name(Reach, Box<str>),
    Wildcard(Wildcard),
    Regex(String),
}

#[derive(Default)]
pub(super) struct Line {
    pub(super) rules: Vec<Rule>,
    /// The rules say what is never to be blocked.
    pub(super) is_exception: bool,
    /// Why it, or a part of it, gives no rule.
    pub(super) skipped: Option<Skipped>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Skipped {
    /// It is about less than a whole name, such as a path or a kind of request.
    NotForDns,
    Bad,
}

pub(super) type Parsed<T> = Result<T, Skipped>;

impl FromIterator<Parsed<Rule>> for Line {
    fn from_iter<I: IntoIterator<Item = Parsed<Rule>>>(rules: I) -> Self {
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

impl From<Parsed<Rule>> for Line {
    fn from(rule: Parsed<Rule>) -> Self {
        [rule].into_iter().collect()
    }
}

/// Holds the little that a list carries from line to line.
#[derive(Default)]
pub(super) struct Reader {
    zone: Zone,
    is_adblock: bool,
}

impl Reader {
    pub(super) fn read(&mut self, line: &str) -> Line {
        let line = line.trim();
        if self.zone.continues_soa(|| without_comment(line)) {
            return Line::default();
        }
        if let Some((address, names)) = hosts::parse_line(line) {
            let blocks = hosts::leads_nowhere(address);
            return names
                .map(|text| if blocks { name(Reach::Exact, text) } else { Err(Skipped::Bad) })
                .collect();
        }
        let content = without_comment(line);
        let is_header = content.starts_with('[') && content.ends_with(']');
        self.is_adblock |= is_header && after("[adblock", content).is_some();
        if is_global_cosmetic(line) {
            Err(Skipped::NotForDns).into()
        } else if content.is_empty() || is_header || content.eq_ignore_ascii_case("server:") {
            Line::default()
        } else if let Some(exception) = content.strip_prefix("@@") {
            Line { is_exception: true, ..self.single(exception).into() }
        } else {
            dnsmasq(content)
                .or_else(|| unbound(content))
                .or_else(|| self.zone.read(content))
                .unwrap_or_else(|| self.single(content).into())
        }
    }

    /// In a browser's list, a bare word or one between slashes stands for a part of any URL.
    fn single(&self, text: &str) -> Parsed<Rule> {
        let is_word = text
            .trim_matches(['/', '.'])
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        if self.is_adblock && is_word { Err(Skipped::NotForDns) } else { single(text) }
    }
}

/// A `#` inside a word is no comment: `a.example##.ad` is a browser's rule, not a domain.
fn without_comment(line: &str) -> &str {
    let starts_word = |at: &usize| line[..*at].chars().next_back().is_none_or(char::is_whitespace);
    let comment = line.match_indices(['#', '!', ';']).map(|(at, _)| at).find(starts_word);
    line[..comment.unwrap_or(line.len())].trim_end()
}

fn is_global_cosmetic(line: &str) -> bool {
    line.strip_prefix("##").is_some_and(|selector| selector.starts_with(['.', '[']))
}

pub(super) fn is_null(address: &str) -> bool {
    address.parse().is_ok_and(hosts::leads_nowhere)
}

fn after<'a>(prefix: &str, text: &'a str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then(|| rest.trim_start())
}

pub(super) fn name(reach: Reach, text: &str) -> Parsed<Rule> {
    match text.parse() {
        Ok(Host::Name(name)) => Ok(Rule::Name(reach, name)),
        Ok(Host::Address(_)) | Err(_) => Err(Skipped::Bad),
    }
}

/// `address=/a.example/b.example/0.0.0.0`
fn dnsmasq(content: &str) -> Option<Line> {
    let (key, value) = content.split_once('=')?;
    let is_known =
        ["address", "local", "server"].iter().any(|known| key.trim().eq_ignore_ascii_case(known));
    let (names, to) = value.trim().strip_prefix('/').filter(|_| is_known)?.rsplit_once('/')?;
    let is_address = key.trim().eq_ignore_ascii_case("address");
    // `server=/a.example/#` means the usual servers.
    let is_exception = !is_address && to == "#";
    if !(to.is_empty() || is_exception || (is_address && (to == "#" || is_null(to)))) {
        return Some(Err(Skipped::Bad).into());
    }
    let line =
        names.split('/').map(|text| name(Reach::AndBelow, text.trim_start_matches('.'))).collect();
    Some(Line { is_exception, ..line })
}

/// `local-zone: "a.example." always_nxdomain` and `local-data: "a.example A 0.0.0.0"`
fn unbound(content: &str) -> Option<Line> {
    let (is_zone, rest) = match after("local-zone:", content) {
        Some(rest) => (true, rest),
        None => (false, after("local-data:", content)?),
    };
    let words = rest.split(|c: char| c.is_whitespace() || "\"'".contains(c));
    let mut words = words.filter(|word| !word.is_empty());
    let blocks = |kind: &str| BLOCKING_ZONES.iter().any(|known| known.eq_ignore_ascii_case(kind));
    let rule = match (words.next()?, words.next_back()) {
        (zone, kind) if is_zone && kind.is_none_or(blocks) => name(Reach::AndBelow, zone),
        (zone, Some("always_transparent")) => {
            return Some(Line { is_exception: true, ..name(Reach::AndBelow, zone).into() });
        }
        (owner, Some(address)) if !is_zone && is_null(address) => name(Reach::Exact, owner),
        _ => Err(Skipped::Bad),
    };
    Some(rule.into())
}

/// A rule that is one word.
pub(super) fn single(text: &str) -> Parsed<Rule> {
    if let Some(expression) = after("regex:", text) {
        return regex(expression);
    }
    if let Some(pattern) = after("wildcard:", text) {
        return wildcard(pattern, false);
    }
    let text = text
        .rsplit_once('$')
        .filter(|(_, option)| option.eq_ignore_ascii_case("important"))
        .map_or(text, |(rule, _)| rule);
    if let Some(expression) = text.strip_prefix('/').and_then(|rest| rest.strip_suffix('/')) {
        // No name holds a slash, so this one is for URLs.
        let is_for_urls = expression.replace("[^/", "").replace("[^\\/", "").contains('/');
        return if is_for_urls { Err(Skipped::NotForDns) } else { regex(expression) };
    }
    let host = text.trim_start_matches('|').trim_end_matches('|');
    let host = host.strip_suffix('^').unwrap_or(host);
    let is_for_browsers = |text: &str| {
        text.contains(['/', '^', '$', '?', '&', '=', ':'])
            || COSMETIC.iter().any(|mark| text.contains(mark))
    };
    let is_anchored = host.len() < text.len();
    if is_for_browsers(host.strip_prefix('=').filter(|_| !is_anchored).unwrap_or(host)) {
        let is_prose = text.contains(char::is_whitespace) && !text.contains('#');
        return Err(if is_prose { Skipped::Bad } else { Skipped::NotForDns });
    }
    let is_exact = text.starts_with('|') && !text.starts_with("||");
    let parent = host.strip_prefix("*.").or(host.strip_prefix('.'));
    match (host.strip_prefix('='), parent.unwrap_or(host)) {
        (Some(exact), _) => name(Reach::Exact, exact),
        (_, rest) if is_part_of_url(text, rest) => Err(Skipped::NotForDns),
        // A stray `*` must not block everything.
        (_, rest) if !rest.contains(char::is_alphanumeric) => Err(Skipped::Bad),
        (_, rest) if rest.contains('*') => {
            wildcard(host.trim_start_matches('.'), text.starts_with("||") || host.starts_with('.'))
        }
        (_, rest) if is_exact => name(Reach::Exact, rest),
        // `||*.a.example^` leaves the name itself out.
        (_, rest) if is_anchored && parent.is_some() => name(Reach::OnlyBelow, rest),
        (_, rest) => name(Reach::AndBelow, rest),
    }
}

/// To a browser `||ads.` is the start of a host, and `.link.` or `.zip|` a part of a URL. None of them
/// is a top-level domain.
fn is_part_of_url(rule: &str, host: &str) -> bool {
    let is_one_label = !host.trim_end_matches('.').contains('.');
    let is_open = rule.starts_with(['|', '.']) && rule.ends_with('.');
    (is_one_label && is_open && !host.is_empty())
        || (rule.ends_with('|') && !rule.starts_with('|') && !rule.ends_with("^|"))
        || (rule.starts_with('|') && host.parse::<std::net::IpAddr>().is_ok())
}

fn regex(expression: &str) -> Parsed<Rule> {
    if expression.is_empty() { Err(Skipped::Bad) } else { Ok(Rule::Regex(expression.into())) }
}

fn wildcard(pattern: &str, reaches_below: bool) -> Parsed<Rule> {
    let label = |label: &str| {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_*?".contains(&byte);
        let ascii = odoh_formats::to_ascii(label)
            .filter(|_| label.is_ascii() || !label.contains(['*', '?']))?;
        (!ascii.is_empty() && ascii.bytes().all(is_plain)).then(|| ascii.to_ascii_lowercase())
    };
    let labels: Option<Vec<_>> =
        pattern.strip_suffix('.').unwrap_or(pattern).split('.').map(label).collect();
    let text = labels.map(|labels| labels.join(".")).filter(|text| text.len() <= LONGEST_WILDCARD);
    Ok(Rule::Wildcard(Wildcard { text: text.ok_or(Skipped::Bad)?, reaches_below }))
}
