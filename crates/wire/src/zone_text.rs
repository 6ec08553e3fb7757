//! Records in presentation form, as zone files, `dig` and `ldns` write them.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use domain::base::name::ParsedName;
use domain::base::rdata::{ComposeRecordData, ParseRecordData};
use domain::base::zonefile_fmt::{DisplayKind, ZonefileFmt};
use domain::base::{ToName, iana};
use domain::dep::octseq::Parser;
use domain::rdata::ZoneRecordData;
use domain::zonefile::inplace::{Entry, Zonefile};

use crate::{Class, Name, Record, Rtype, layout};

/// A syntax error in zone text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct ZoneTextError {
    /// The line of the error, counted from 1.
    pub line: usize,
    /// A description of what is wrong.
    pub problem: String,
}

/// Parses records, and returns each with the number of the line on which it ends. The TTL and class
/// are optional, and `origin` is appended to relative names.
pub fn parse(text: &str, origin: &Name) -> Result<Vec<(usize, Record)>, ZoneTextError> {
    let text = format!("$ORIGIN {origin}\n{}", normalize(text));
    check_closed(&text)?;
    let mut reader = Zonefile::from(text.as_str());
    reader.set_default_class(iana::Class::IN);
    let mut records = Vec::new();
    // The number of line feeds in the first `counted` bytes of the text.
    let mut line_feeds = 0;
    let mut counted = 0;
    loop {
        // `domain` has panicked on malformed text before. A reload must survive any such case that
        // remains.
        let entry = catch_unwind(AssertUnwindSafe(|| reader.next_entry()));
        let offset = reader.current_offset().clamp(counted, text.len());
        line_feeds +=
            text.as_bytes()[counted..offset].iter().filter(|byte| **byte == b'\n').count();
        counted = offset;
        // With the added `$ORIGIN` line, the line feeds before a position equal its line number
        // in the caller's text. A line feed that ends this entry is not counted.
        let line = line_feeds - usize::from(text.as_bytes()[..offset].ends_with(b"\n"));
        let problem = |problem: &str| ZoneTextError { line, problem: problem.into() };
        match entry.map_err(|_| problem("malformed record"))? {
            Ok(None) => return Ok(records),
            Ok(Some(Entry::Record(record))) => {
                let owner = record.owner().to_vec();
                // `domain` accepts an empty label, which would end the name early.
                let Some((name, [])) = Name::split_from(owner.as_slice()) else {
                    return Err(problem("bad name"));
                };
                let mut data = Vec::new();
                let Ok(()) = record.data().compose_rdata(&mut data);
                let rtype = Rtype(record.rtype().to_int());
                let ttl = record.ttl().as_secs();
                if !layout::fits(rtype, &data) {
                    return Err(problem("the data does not fit the type"));
                }
                records.push((line, Record::new(name, rtype, ttl, data)));
            }
            Ok(Some(Entry::Include { .. })) => return Err(problem("$INCLUDE is not supported")),
            Err(error) => {
                // Remove the position that `domain` puts first: it counts the added line.
                let error = error.to_string();
                let cause = match error.split_once(": ") {
                    Some((_position, cause)) => cause,
                    None => &error,
                };
                return Err(problem(match cause {
                    "expected rtype" => {
                        "expected a record type, such as A or CNAME, after the name"
                    }
                    cause => cause,
                }));
            }
        }
    }
}

/// Rejects text with an unclosed parenthesis or quote, because `domain` would read past its end.
fn check_closed(text: &str) -> Result<(), ZoneTextError> {
    // The lines on which the unclosed parentheses and the unclosed quote were opened.
    let mut parentheses = Vec::new();
    let mut quote = None;
    for (line, text) in text.lines().enumerate() {
        let mut bytes = text.bytes();
        while let Some(byte) = bytes.next() {
            match (byte, quote) {
                (b'\\', _) => _ = bytes.next(),
                (b'"', _) => quote = quote.xor(Some(line)),
                (b';', None) => break,
                (b'(', None) => parentheses.push(line),
                (b')', None) => _ = parentheses.pop(),
                _ => {}
            }
        }
    }
    match (quote, parentheses.first()) {
        (Some(line), _) => {
            Err(ZoneTextError { line, problem: "this quote is never closed".into() })
        }
        (_, Some(&line)) => {
            Err(ZoneTextError { line, problem: "this parenthesis is never closed".into() })
        }
        _ => Ok(()),
    }
}

/// Rewrites input that is not zone-file syntax but is unambiguous: `#` comments, Unicode names, and
/// an indented record that starts with an absolute name. Line numbers are preserved.
fn normalize(text: &str) -> String {
    let mut normalized = String::with_capacity(text.len() + 1);
    for line in text.lines() {
        let trimmed = line.trim();
        let has_owner = trimmed.split_whitespace().next().is_some_and(|word| word.ends_with('.'));
        if !trimmed.starts_with('#') {
            let line = if has_owner { trimmed } else { line.trim_end() };
            // Quoted strings and comments keep their Unicode.
            let (names, rest) = line.split_at(line.find(['"', ';']).unwrap_or(line.len()));
            for piece in names.split_inclusive(['.', ' ', '\t']) {
                let label = piece.trim_end_matches(['.', ' ', '\t']);
                normalized += &odoh_formats::to_ascii(label).unwrap_or(label.into());
                normalized += &piece[label.len()..];
            }
            normalized += rest;
        }
        normalized.push('\n');
    }
    normalized
}

impl Record {
    /// Returns the record data in presentation form, or in the generic form of RFC 3597 if the type
    /// is unknown or the data is malformed.
    pub fn data_text(&self) -> String {
        let mut parser = Parser::from_ref(&*self.data);
        let rtype = iana::Rtype::from_int(self.rtype.0);
        match ZoneRecordData::<&[u8], ParsedName<&[u8]>>::parse_rdata(rtype, &mut parser) {
            Ok(Some(data)) if parser.remaining() == 0 => {
                data.display_zonefile(DisplayKind::Simple).to_string()
            }
            _ => {
                let hex: String = self.data.iter().map(|byte| format!("{byte:02x}")).collect();
                format!("\\# {} {hex}", self.data.len())
            }
        }
    }
}

/// Writes the record as one line of a zone file.
impl fmt::Display for Record {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, ttl, rtype, class: Class(class), .. } = self;
        write!(f, "{name} {ttl} {} {rtype} {}", iana::Class::from_int(*class), self.data_text())
    }
}
