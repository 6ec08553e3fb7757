//! AdGuard's DNS filtering syntax: `[@@]pattern[$modifiers]`.
//!
//! It grew out of Adblock Plus's syntax, and many lists serve browsers too. Their rules for URLs
//! and for elements of a page are skipped.

mod modifiers;
mod pattern;

use crate::lists::report::SkipReason;
use crate::lists::rule::{Action, Line, Rule, Target, Wildcard};
use modifiers::Modifiers;
pub(super) use pattern::Unanchored;

/// The separators of cosmetic rules, which hide or change elements of a page.
const COSMETIC_MARKERS: [&str; 9] =
    ["##", "#@#", "#?#", "#@?#", "#$#", "#@$#", "#%#", "#@%#", "$$"];

/// Returns whether `content` has an anchor, a modifier or other syntax of this dialect alone.
pub(super) fn recognises(content: &str) -> bool {
    content.starts_with(['|', '/'])
        || content.ends_with(['^', '|'])
        || content.starts_with("@@")
        || content.contains("://")
        || split_modifiers(content).1.is_some()
        || is_cosmetic(content)
}

/// Returns whether `content` has the punctuation of a URL. Prose has that too, but also spaces.
pub(super) fn may_be_for_urls(content: &str) -> bool {
    let is_in_url = |character| "/&=:^".contains(character);
    content.trim_start_matches('=').contains(is_in_url)
        && !content.contains(|character: char| character.is_whitespace() || character == '[')
}

fn is_cosmetic(content: &str) -> bool {
    content.contains(['#', '$']) && COSMETIC_MARKERS.iter().any(|marker| content.contains(marker))
}

/// Splits a rule into its pattern and its modifiers. Any other `$` ends a regular expression.
fn split_modifiers(rule: &str) -> (&str, Option<&str>) {
    let starts_modifier = |first: char| first.is_ascii_alphabetic() || first == '~';
    match rule.rsplit_once('$') {
        Some((pattern, modifiers)) if modifiers.starts_with(starts_modifier) => {
            (pattern, Some(modifiers))
        }
        _ => (rule, None),
    }
}

pub(super) fn parse(content: &str, unanchored: Unanchored) -> Line {
    match parse_rule(content, unanchored) {
        Ok(line) => line,
        Err(reason) => reason.into(),
    }
}

fn parse_rule(content: &str, unanchored: Unanchored) -> Result<Line, SkipReason> {
    if is_cosmetic(content) {
        return Err(SkipReason::BrowserOnly);
    }
    let (action, rule) = match content.strip_prefix("@@") {
        Some(rule) => (Action::Except, rule),
        None => (Action::Block, content),
    };
    let (pattern, modifiers) = split_modifiers(rule);
    let Modifiers { effect, exempt, disables } = Modifiers::parse(modifiers, action)?;
    let is_narrowed = !exempt.is_empty() || !effect.types.include(None);
    let target = match unanchored {
        // These match every name, which is accepted only if a modifier narrows the rule.
        _ if is_narrowed && matches!(pattern, "" | "*" | "||*" | "||*^") => Target::every_name(),
        // A domain is exact only if the line has nothing else.
        Unanchored::AsPublished if pattern == content => pattern::parse_whole_line(pattern)?,
        _ => pattern::parse(pattern, unanchored)?,
    };
    let target = match target {
        // Only a pattern has room for exempt domains.
        Target::Name(scope, domain) if !exempt.is_empty() => {
            Target::Wildcard(Wildcard::for_domain(scope, &domain))
        }
        Target::Network(_) if !exempt.is_empty() => return Err(SkipReason::Unsupported),
        target => target,
    };
    Ok(Line { rules: vec![Rule { target, effect, exempt }], disables, skipped: None })
}
