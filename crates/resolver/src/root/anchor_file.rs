//! Trust anchor files: zone text, Unbound's autotrust file, BIND's `bind.keys` and IANA's
//! `root-anchors.xml`. The last two are first rewritten as zone text.

use odoh_wire::dnssec::{Dnskey, Ds};
use odoh_wire::{Name, Record, Rtype, zone_text};

use super::error::{RootFileError, UntrustedKey, bad_line};
use super::{bind_keys, iana_xml};
use crate::clock::{Clock, SystemClock};
use crate::validator::crypto::digest_length;

/// The mnemonics of DNSSEC algorithms (RFC 4034 §A.1, and IANA's registry).
const ALGORITHMS: [(&str, u8); 14] = [
    ("RSAMD5", 1),
    ("DSA", 3),
    ("RSASHA1", 5),
    ("DSA-NSEC3-SHA1", 6),
    ("NSEC3DSA", 6),
    ("RSASHA1-NSEC3-SHA1", 7),
    ("NSEC3RSASHA1", 7),
    ("RSASHA256", 8),
    ("RSASHA512", 10),
    ("ECC-GOST", 12),
    ("ECDSAP256SHA256", 13),
    ("ECDSAP384SHA384", 14),
    ("ED25519", 15),
    ("ED448", 16),
];

/// The names of DS digest types, which BIND accepts with or without the hyphen.
const DIGEST_TYPES: [(&str, u8); 6] =
    [("SHA-1", 1), ("SHA1", 1), ("SHA-256", 2), ("SHA256", 2), ("SHA-384", 4), ("SHA384", 4)];

/// The contents of a trust anchor file.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct AnchorFile {
    /// The DS and DNSKEY records to trust. There is at least one.
    pub anchors: Vec<Record>,
    /// The keys that were left out because they are pending, revoked or out of date.
    pub untrusted: Vec<UntrustedKey>,
}

/// Parses trust anchors as [`parse_anchor_file`] does at the present time.
pub fn parse_anchors(text: &str) -> Result<Vec<Record>, RootFileError> {
    Ok(parse_anchor_file(text, SystemClock.unix_time())?.anchors)
}

/// Parses DS and DNSKEY records in zone file syntax, Unbound's autotrust file, BIND's `bind.keys`
/// or IANA's `root-anchors.xml`. `now` is in seconds since 1970.
pub fn parse_anchor_file(text: &str, now: u64) -> Result<AnchorFile, RootFileError> {
    let mut file = AnchorFile::default();
    let rewritten = if text.trim_start().starts_with('<') {
        Some(iana_xml::parse(text, now, &mut file.untrusted)?)
    } else {
        bind_keys::parse(text)?
    };
    match rewritten {
        None => file.add_zone_text(text)?,
        Some(records) => {
            for (line, record) in records {
                // The record is parsed alone, so its errors have to be given its line.
                file.add_zone_text(&record).map_err(|error| match error {
                    RootFileError::Line(error) => bad_line(line, error.problem),
                    other => other,
                })?;
            }
        }
    }
    if file.anchors.is_empty() {
        return Err(file
            .untrusted
            .pop()
            .map_or(RootFileError::NoAnchor, RootFileError::NoValidAnchor));
    }
    Ok(file)
}

impl AnchorFile {
    /// Adds the records of `text`. RRSIG records, which `dig +dnssec` prints too, are skipped.
    fn add_zone_text(&mut self, text: &str) -> Result<(), RootFileError> {
        let lines: Vec<_> = text.lines().collect();
        for (line, record) in zone_text::parse(&without_mnemonics(text), &Name::root())? {
            if record.rtype == Rtype::RRSIG {
                continue;
            }
            check(&record).map_err(|problem| bad_line(line, problem))?;
            match lines.get(line.saturating_sub(1)).and_then(|text| autotrust_objection(text)) {
                Some(reason) => self.untrusted.push(UntrustedKey { line, reason: reason.into() }),
                None => self.anchors.push(record),
            }
        }
        Ok(())
    }
}

fn check(record: &Record) -> Result<(), String> {
    let is_known_length = |length| (0..=u8::MAX).any(|kind| digest_length(kind) == Some(length));
    match (record.rtype, Ds::parse(&record.data), Dnskey::parse(&record.data)) {
        (Rtype::DS, Some(ds), _) => match digest_length(ds.digest_type) {
            // Reject only a length that fits no digest type, as from a truncated paste. A complete
            // digest with the wrong type is reported later, as an unusable anchor.
            Some(length) if !is_known_length(ds.digest.len()) => {
                Err(format!("expected a digest of {length} bytes"))
            }
            _ => Ok(()),
        },
        (Rtype::DNSKEY, _, Some(key)) if !key.public_key.is_empty() => Ok(()),
        _ => Err("expected a DS or DNSKEY record".into()),
    }
}

/// Returns why a key is not to be trusted, if Unbound has noted such a state in its comment.
fn autotrust_objection(line: &str) -> Option<&'static str> {
    let (_, state) = line.split_once(";;state=")?;
    match state.split(|character: char| !character.is_ascii_digit()).next()? {
        // A key that is missing from the zone remains a valid anchor (RFC 5011 §4.2).
        "2" | "3" => None,
        "0" | "1" => Some("is still pending, as its hold-down time has not passed"),
        "4" | "5" => Some("has been revoked"),
        _ => Some("is in an unknown state"),
    }
}

/// Replaces the names of algorithms and digest types with their numbers, which are all that the
/// zone parser reads. Lines keep their numbers.
fn without_mnemonics(text: &str) -> String {
    let mut replaced = String::with_capacity(text.len());
    // The mnemonics that each of the next fields may hold, from the last of those fields.
    let mut fields: Vec<&[(&str, u8)]> = Vec::new();
    for line in text.lines() {
        let content = line.split(';').next().unwrap_or(line);
        for piece in content.split_inclusive([' ', '\t', '(', ')']) {
            let word = piece.trim_end_matches([' ', '\t', '(', ')']);
            let mnemonics = if word.is_empty() { None } else { fields.pop() };
            let known =
                mnemonics.into_iter().flatten().find(|(name, _)| name.eq_ignore_ascii_case(word));
            match known {
                Some((_, number)) => replaced += &format!("{number}{}", &piece[word.len()..]),
                None => replaced += piece,
            }
            if word.eq_ignore_ascii_case("DS") {
                fields = vec![&DIGEST_TYPES, &ALGORITHMS, &[]];
            } else if word.eq_ignore_ascii_case("DNSKEY") {
                fields = vec![&ALGORITHMS, &[], &[]];
            }
        }
        replaced.push('\n');
    }
    replaced
}
