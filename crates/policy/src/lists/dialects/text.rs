//! The handling of text that several dialects share.

use crate::hosts;

/// Removes the outer spaces and a comment, which starts with `#`, `!` or `;` at the start of a
/// word. A `#` inside a word is kept, because cutting the cosmetic rule `a.example##.ad` there would
/// block the whole domain.
pub(super) fn without_comment(line: &str) -> &str {
    let starts_word = |at: &usize| line[..*at].chars().next_back().is_none_or(char::is_whitespace);
    let marks = line.bytes().enumerate().filter(|(_, byte)| matches!(byte, b'#' | b'!' | b';'));
    let comment = marks.map(|(at, _)| at).find(starts_word);
    line[..comment.unwrap_or(line.len())].trim()
}

/// Removes `keyword`, in any letter case, and the spaces after it from the start of `text`.
pub(super) fn strip_keyword<'a>(text: &'a str, keyword: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(keyword.len())?;
    start.eq_ignore_ascii_case(keyword).then(|| rest.trim_start())
}

/// Returns whether `text` is an address that block lists use to block a name, such as `0.0.0.0`.
pub(super) fn is_sinkhole(text: &str) -> bool {
    text.parse().is_ok_and(hosts::is_sinkhole)
}

/// Returns whether a label of a host name may have this byte.
pub(super) fn is_label_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_')
}

/// Returns whether `text` is made of label bytes alone, as a top-level domain or a keyword is.
pub(super) fn is_word(text: &str) -> bool {
    text.bytes().all(is_label_byte)
}
