//! Parses names, questions and records from the short text forms that tests use.

use odoh_wire::{Name, Question, Record, zone_text};

/// Parses a domain name, and panics if it is invalid.
pub fn name(text: &str) -> Name {
    text.parse().expect("a domain name")
}

/// Parses `NAME [TYPE]`, where the type is A by default.
pub fn question(text: &str) -> Question {
    let (owner, rtype) = text.split_once(' ').unwrap_or((text, "A"));
    Question::new(name(owner), rtype.parse().expect("a record type"))
}

/// Parses records with absolute names. The TTL is 300 by default.
pub fn records(text: &str) -> Vec<Record> {
    records_in(text, &Name::root())
}

pub(crate) fn records_in(text: &str, origin: &Name) -> Vec<Record> {
    let lines: String = text.lines().map(|line| format!("{}\n", line.trim())).collect();
    let parsed = zone_text::parse(&format!("$TTL 300\n{lines}"), origin).expect("zone text");
    parsed.into_iter().map(|(_, record)| record).collect()
}
