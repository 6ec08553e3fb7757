//! BIND's `bind.keys`: a `trust-anchors`, `managed-keys` or `trusted-keys` statement with entries
//! such as `. initial-ds 20326 8 2 "E06D…";`.

use super::error::{RootFileError, bad_line};

const STATEMENTS: [&str; 3] = ["trust-anchors", "managed-keys", "trusted-keys"];

/// Splits the text into words, quoted strings and punctuation, and leaves out comments.
struct Tokens<'a> {
    rest: &'a str,
    /// The line on which `rest` starts.
    line: usize,
}

impl<'a> Tokens<'a> {
    fn advance(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.line += taken.matches('\n').count();
        self.rest = rest;
        taken
    }

    /// Returns the length of the text up to and including `end`, or of all that is left.
    fn length_through(&self, skipped: usize, end: &str) -> usize {
        self.rest[skipped..].find(end).map_or(self.rest.len(), |at| skipped + at + end.len())
    }
}

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        loop {
            self.advance(self.rest.len() - self.rest.trim_start().len());
            let comment = match self.rest.as_bytes() {
                [] => return None,
                [b'#', ..] | [b'/', b'/', ..] => self.length_through(1, "\n"),
                [b'/', b'*', ..] => self.length_through(2, "*/"),
                [b'"', ..] => return Some(self.advance(self.length_through(1, "\""))),
                [b'{' | b'}' | b';', ..] => return Some(self.advance(1)),
                _ => {
                    let ends_word =
                        |character: char| character.is_whitespace() || "{};\"".contains(character);
                    return Some(
                        self.advance(self.rest.find(ends_word).unwrap_or(self.rest.len())),
                    );
                }
            };
            self.advance(comment);
        }
    }
}

/// Returns each entry as a record in zone file syntax, with its line. Returns `None` if the text
/// does not start with one of BIND's statements.
pub(super) fn parse(text: &str) -> Result<Option<Vec<(usize, String)>>, RootFileError> {
    let mut tokens = Tokens { rest: text, line: 1 };
    let mut records = None;
    while let Some(statement) = tokens.next() {
        let is_known = STATEMENTS.iter().any(|known| known.eq_ignore_ascii_case(statement));
        if !is_known && records.is_none() {
            break;
        }
        if !is_known || tokens.next() != Some("{") {
            return Err(bad_line(tokens.line, "expected `trust-anchors {`"));
        }
        parse_entries(&mut tokens, records.get_or_insert_default())?;
    }
    Ok(records)
}

/// Reads entries up to the `};` that ends their statement.
fn parse_entries(
    tokens: &mut Tokens<'_>,
    records: &mut Vec<(usize, String)>,
) -> Result<(), RootFileError> {
    while let Some(first) = tokens.next() {
        let line = tokens.line;
        let rest = tokens.by_ref().take_while(|token| *token != ";");
        let words: Vec<_> =
            [first].into_iter().chain(rest).map(|word| word.trim_matches('"')).collect();
        let (zone, rtype, numbers, data) = match words[..] {
            ["}"] => return Ok(()),
            [zone, kind, a, b, c, data] => match kind.to_ascii_lowercase().as_str() {
                "initial-ds" | "static-ds" => (zone, "DS", [a, b, c], data),
                "initial-key" | "static-key" => (zone, "DNSKEY", [a, b, c], data),
                _ => {
                    return Err(bad_line(
                        line,
                        "expected initial-key, static-key, initial-ds or static-ds",
                    ));
                }
            },
            [zone, a, b, c, data] => (zone, "DNSKEY", [a, b, c], data),
            _ => {
                return Err(bad_line(
                    line,
                    "expected a zone, a kind, three numbers, a key and `;`",
                ));
            }
        };
        let data: String = data.split_whitespace().collect();
        records.push((line, format!("{zone} {rtype} {} {data}", numbers.join(" "))));
    }
    Err(bad_line(tokens.line, "expected `};` at the end"))
}
