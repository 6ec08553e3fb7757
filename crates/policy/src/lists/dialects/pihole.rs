//! Pi-hole's regular expressions: one on each line, with options such as `;querytype=AAAA`.

use std::collections::BTreeSet;

use odoh_wire::Rtype;

use super::text::{is_label_byte, is_sinkhole};
use crate::lists::report::SkipReason;
use crate::lists::rule::{Effect, Line, QueryTypes, Target};

/// The types that Pi-hole has a name for. Its `OTHER` stands for the rest.
const NAMED_TYPES: &str = "A,AAAA,ANY,SRV,SOA,PTR,TXT,NAPTR,MX,DS,RRSIG,DNSKEY,NS,SVCB,HTTPS";

/// Returns whether `content` has syntax that no wildcard or AdGuard rule has.
pub(super) fn recognises(content: &str) -> bool {
    let is_regex = ["^", "(^", ".*", ".+"].iter().any(|start| content.starts_with(start))
        || ["\\.", "[[:", "(?#"].iter().any(|part| content.contains(part))
        || content.ends_with('$');
    let has_option =
        [";querytype=", ";reply=", ";invert"].iter().any(|name| content.contains(name));
    has_option || (is_regex && may_be_rule(content))
}

/// Tells an expression for names from prose, markup, or a stray `.*` that would block everything.
pub(super) fn may_be_rule(content: &str) -> bool {
    let expression = without_comments(content);
    let is_expected = |byte: u8| is_label_byte(byte) || br"^$.*+?|()[]{},:\".contains(&byte);
    expression.bytes().all(is_expected) && expression.contains(char::is_alphanumeric)
}

pub(super) fn parse(content: &str) -> Line {
    let content = without_comments(content);
    let mut parts = content.split(';');
    let expression = parts.next().unwrap_or_default();
    let mut effect = Effect::default();
    for option in parts {
        if let Err(reason) = apply_option(&option.to_ascii_lowercase(), &mut effect) {
            return reason.into();
        }
    }
    Line::new(effect, [Ok(Target::Regex(expression.into()))])
}

/// Removes each `(?#comment)`.
fn without_comments(content: &str) -> String {
    let mut pieces = content.split("(?#");
    let start = pieces.next();
    let rest = pieces.map(|piece| piece.split_once(')').map_or("(", |(_, after)| after));
    start.into_iter().chain(rest).collect()
}

fn apply_option(option: &str, effect: &mut Effect) -> Result<(), SkipReason> {
    match option.split_once('=') {
        Some(("querytype", types)) => effect.types = parse_types(types)?,
        // The configuration decides which reply a blocked name gets.
        Some(("reply", "nodata" | "nxdomain" | "refused" | "none" | "ip")) => {}
        Some(("reply", address)) if is_sinkhole(address) => {}
        Some(("reply", _)) => return Err(SkipReason::Redirect),
        _ => return Err(SkipReason::Unsupported),
    }
    Ok(())
}

/// Parses `a,aaaa`, or `!a,aaaa` for every type but those.
fn parse_types(text: &str) -> Result<QueryTypes, SkipReason> {
    let parse = |list: &str| -> Result<BTreeSet<Rtype>, _> {
        list.split(',').map(|name| name.parse().map_err(|_| SkipReason::Unsupported)).collect()
    };
    Ok(match text.strip_prefix('!') {
        Some("other") => QueryTypes::Only(parse(NAMED_TYPES)?),
        Some(types) => QueryTypes::AllBut(parse(types)?),
        None if text == "other" => QueryTypes::AllBut(parse(NAMED_TYPES)?),
        None => QueryTypes::Only(parse(text)?),
    })
}
