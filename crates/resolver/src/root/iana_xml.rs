//! IANA's `root-anchors.xml` (RFC 9718), in which each key's digest has a period of validity.

use jiff::Timestamp;
use odoh_formats::text::line_at;
use roxmltree::{Document, Node, ParsingOptions};

use super::error::{RootFileError, UntrustedKey, bad_line};

/// The most elements and runs of text in a file. IANA's has about 20 for each key.
const MAX_NODES: u32 = 1_000;

/// Returns each digest that is valid at `now` as a DS record in zone file syntax, with its line.
/// The others are added to `untrusted`.
pub(super) fn parse(
    text: &str,
    now: u64,
    untrusted: &mut Vec<UntrustedKey>,
) -> Result<Vec<(usize, String)>, RootFileError> {
    // XML allows nothing before its declaration, but pasted text often has something there.
    let xml = text.trim_start();
    let line_of = |offset| line_at(text, text.len() - xml.len() + offset);
    let options = ParsingOptions { nodes_limit: MAX_NODES, ..ParsingOptions::default() };
    let document = Document::parse_with_options(xml, options).map_err(|error| {
        bad_line(line_of(0) + error.pos().row as usize - 1, format!("invalid XML: {error}"))
    })?;
    let root = document.root_element();
    let zone =
        field(root, "Zone").map_err(|problem| bad_line(line_of(root.range().start), problem))?;
    let mut records = Vec::new();
    for digest in root.children().filter(|child| child.has_tag_name("KeyDigest")) {
        let line = line_of(digest.range().start);
        let invalid = |problem| bad_line(line, problem);
        if let Some(reason) = objection(digest, now).map_err(invalid)? {
            untrusted.push(UntrustedKey { line, reason });
            continue;
        }
        let fields =
            ["KeyTag", "Algorithm", "DigestType", "Digest"].map(|name| field(digest, name));
        let fields = fields.into_iter().collect::<Result<Vec<_>, _>>().map_err(invalid)?;
        records.push((line, format!("{zone} DS {}", fields.join(" "))));
    }
    Ok(records)
}

/// Returns the text of a child element, without any white space.
fn field(parent: Node<'_, '_>, name: &str) -> Result<String, String> {
    let text =
        parent.children().find(|child| child.has_tag_name(name)).and_then(|child| child.text());
    let text = text.ok_or_else(|| format!("expected <{name}>, as in IANA's root-anchors.xml"))?;
    Ok(text.split_whitespace().collect())
}

/// Returns why a digest is not to be trusted at `now`, or `None` if it is.
fn objection(digest: Node<'_, '_>, now: u64) -> Result<Option<String>, String> {
    let time = |name| {
        let parsed =
            digest.attribute(name).map(|text| text.trim().parse::<Timestamp>()).transpose();
        parsed
            .map_err(|_| format!("expected {name} to be a time such as 2024-07-18T00:00:00+00:00"))
    };
    let has_passed = |time: Timestamp| i128::from(time.as_second()) <= i128::from(now);
    Ok(match (time("validFrom")?, time("validUntil")?) {
        (_, Some(until)) if has_passed(until) => Some(format!("expired at {until}")),
        (Some(from), _) if !has_passed(from) => {
            Some(format!("is not valid until {from}, which this machine's clock has not reached"))
        }
        _ => None,
    })
}
