//! The syntax of wildcards: `*`, `?`, and classes such as `[0-9]` or `[^a-z]`.

use std::str::Chars;

use super::text::is_label_byte;
use crate::lists::report::SkipReason;
use crate::lists::rule::{Target, Wildcard};

/// The longest wildcard as it is written, which is the length of the longest name as text.
const MAX_WILDCARD_LENGTH: usize = 253;

/// The characters that a class can match, which are those of host names.
const CLASS_ALPHABET: &str = "-.0123456789_abcdefghijklmnopqrstuvwxyz";

/// Parses a pattern for a whole name, which may end in a dot.
pub(super) fn parse(pattern: &str, includes_subdomains: bool) -> Result<Target, SkipReason> {
    let pattern = pattern.strip_suffix('.').unwrap_or(pattern);
    let text = to_ascii(pattern).and_then(|ascii| normalise(&ascii)).ok_or(SkipReason::Invalid)?;
    Ok(Target::Wildcard(Wildcard { text, includes_subdomains }))
}

/// Converts a pattern's Unicode labels to Punycode, and all of it to lower case.
fn to_ascii(pattern: &str) -> Option<String> {
    let convert = |label| match label {
        "" => None,
        _ if str::is_ascii(label) => Some(label.into()),
        // Punycode encodes a label as a whole, so a part of a Unicode label cannot be matched.
        _ if label.contains(['*', '?', '[']) => None,
        _ => odoh_formats::to_ascii(label),
    };
    let labels: Option<Vec<_>> = pattern.split('.').map(convert).collect();
    let ascii = labels?.join(".").to_ascii_lowercase();
    (ascii.len() <= MAX_WILDCARD_LENGTH).then_some(ascii)
}

/// Checks the characters of a pattern, merges runs of `*`, and writes out each class.
fn normalise(pattern: &str) -> Option<String> {
    let mut text = String::with_capacity(pattern.len());
    let mut characters = pattern.chars();
    while let Some(character) = characters.next() {
        match character {
            '*' if text.ends_with('*') => {}
            '[' => text += &format!("[{}]", class_members(&mut characters)?),
            '*' | '?' | '.' => text.push(character),
            _ if is_label_byte(character as u8) => text.push(character),
            _ => return None,
        }
    }
    Some(text)
}

/// Reads a class up to its `]`, and returns the characters that it matches. The syntax is that of
/// Go's `filepath.Match`, which dnscrypt-proxy uses.
fn class_members(characters: &mut Chars<'_>) -> Option<String> {
    let (class, rest) = characters.as_str().split_once(']')?;
    *characters = rest.chars();
    let is_negated = class.starts_with('^');
    let mut class = class[usize::from(is_negated)..].chars();
    let next_member = |class: &mut Chars<'_>| match class.next()? {
        '\\' => class.next(),
        member => Some(member),
    };
    let mut ranges = Vec::new();
    while let Some(low) = next_member(&mut class) {
        let is_range = class.as_str().len() > 1 && class.as_str().starts_with('-');
        let high = if is_range { class.next().and_then(|_| next_member(&mut class))? } else { low };
        ranges.push(low..=high);
    }
    let is_member = |member: &char| ranges.iter().any(|range| range.contains(member)) != is_negated;
    let members: String = CLASS_ALPHABET.chars().filter(is_member).collect();
    (!members.is_empty() && !ranges.is_empty()).then_some(members)
}
