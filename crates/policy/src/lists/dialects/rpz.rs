//! Response policy zones (RPZ), as publishers write them and as BIND or a zone transfer dumps them.

use std::net::IpAddr;

use ipnet::IpNet;
use odoh_wire::Rtype;

use super::text::{is_sinkhole, without_comment};
use crate::lists::report::SkipReason;
use crate::lists::rule::{Action, Line, Scope, Target};

/// The most lines that may continue an SOA record, so that an unclosed parenthesis cannot swallow
/// the list. It leaves a line for each of the seven fields and one for the parenthesis.
const MAX_SOA_CONTINUATION_LINES: u8 = 8;

/// The directives and record types by which a line of a zone is known.
const KEYWORDS: [&str; 7] = ["$origin", "$ttl", "soa", "ns", "cname", "a", "aaaa"];

/// The fields of a record or directive, in lower case.
struct Fields<'a> {
    /// `None` if the record belongs to the owner of the one before it.
    owner: Option<&'a str>,
    /// The record's type, or the directive's name.
    kind: &'a str,
    /// The first word of the data.
    data: &'a str,
}

impl<'a> Fields<'a> {
    fn split(content: &'a str, is_indented: bool) -> Option<Self> {
        let is_ttl_or_class = |word: &&str| {
            word.starts_with(|first: char| first.is_ascii_digit()) && !word.contains('.')
                || *word == "in"
        };
        let with_owner = |owner: Option<&'a str>| {
            let words = content.split_whitespace().skip(usize::from(owner.is_some()));
            let mut words = words.skip_while(is_ttl_or_class);
            let fields = Self { owner, kind: words.next()?, data: words.next()? };
            let is_type = || {
                fields.kind.starts_with(char::is_alphabetic) && fields.kind.parse::<Rtype>().is_ok()
            };
            (KEYWORDS.contains(&fields.kind) || is_type()).then_some(fields)
        };
        // Indentation alone does not mean that the owner is left out, as pasted text often has it.
        let first = content.split_whitespace().next()?;
        if is_indented && is_ttl_or_class(&first) {
            with_owner(None)
        } else {
            with_owner(Some(first)).or_else(|| with_owner(None))
        }
    }
}

pub(super) fn recognises(content: &str) -> bool {
    content.contains(char::is_whitespace)
        && Fields::split(&content.to_ascii_lowercase(), false).is_some_and(|fields| {
            match fields.kind {
                // These two letters are also words of prose.
                "a" => fields.data.parse::<IpAddr>().is_ok(),
                kind => KEYWORDS.contains(&kind),
            }
        })
}

/// The state that earlier lines of a zone set for later ones.
///
/// Names are held in lower case with a dot before each label, as in `.rpz.example`, and the root is
/// empty. Joining two names is then concatenation, and a matching suffix starts at a label.
#[derive(Default)]
pub(super) struct RpzParser {
    /// The latest `$ORIGIN`, which completes relative names.
    origin: String,
    /// The name of the policy zone. Every owner ends in it, and the part before it is the trigger:
    /// the name or network that the record applies to.
    apex: String,
    /// The owner of the latest record that has named one.
    owner: Option<String>,
    soa_lines_left: u8,
}

/// Converts a name to the form that [`RpzParser`] holds.
fn with_leading_dots(name: &str) -> String {
    name.split('.').filter(|label| !label.is_empty()).flat_map(|label| [".", label]).collect()
}

impl RpzParser {
    /// Returns whether `line` continues an SOA record, and notes whether it ends the record.
    pub(super) fn continues_soa(&mut self, line: &str) -> bool {
        let Some(lines_left) = self.soa_lines_left.checked_sub(1) else { return false };
        self.soa_lines_left = if without_comment(line).contains(')') { 0 } else { lines_left };
        true
    }

    pub(super) fn parse(&mut self, content: &str, is_indented: bool) -> Line {
        let content = content.to_ascii_lowercase();
        let Some(Fields { owner, kind, data }) = Fields::split(&content, is_indented) else {
            return SkipReason::Invalid.into();
        };
        if let Some(owner) = owner {
            let origin = if owner.ends_with('.') { "" } else { &self.origin };
            self.owner = Some(with_leading_dots(owner.trim_start_matches('@')) + origin);
        }
        match kind {
            "$origin" => {
                self.origin = with_leading_dots(data);
                if self.apex.is_empty() {
                    self.apex = self.origin.clone();
                }
            }
            "soa" => {
                self.apex = owner.and(self.owner.clone()).unwrap_or_else(|| self.origin.clone());
                let continues = content.contains('(') && !content.contains(')');
                self.soa_lines_left = if continues { MAX_SOA_CONTINUATION_LINES } else { 0 };
            }
            "$ttl" | "ns" => {}
            _ => return self.parse_policy(kind, data),
        }
        Line::default()
    }

    fn parse_policy(&self, rtype: &str, data: &str) -> Line {
        let owner = self.owner.as_deref().unwrap_or_default();
        let trigger = owner.strip_suffix(&self.apex).unwrap_or(owner).trim_start_matches('.');
        let action = match (rtype, data) {
            _ if trigger.is_empty() => return SkipReason::Invalid.into(),
            // The NXDOMAIN, NODATA and DROP actions all block the name.
            ("cname", "." | "*." | "rpz-drop.") => Action::Block,
            ("cname", "rpz-passthru.") => Action::Except,
            // An alias of the name itself is the older form of PASSTHRU.
            ("cname", _) if data.strip_suffix('.') == Some(trigger) => Action::Except,
            ("cname", _) if data.starts_with("rpz-") => return SkipReason::Unsupported.into(),
            ("a" | "aaaa", _) if is_sinkhole(data) => Action::Block,
            _ => return SkipReason::Redirect.into(),
        };
        Line::new(action, [parse_trigger(trigger)])
    }
}

fn parse_trigger(trigger: &str) -> Result<Target, SkipReason> {
    match (trigger.rsplit_once('.'), trigger.strip_prefix("*.")) {
        (Some((network, "rpz-ip")), _) => {
            parse_network(network).map(Target::Network).ok_or(SkipReason::Invalid)
        }
        // The other triggers match the client's address or the zone's name servers.
        (Some((_, last)), _) if last.starts_with("rpz-") => Err(SkipReason::Unsupported),
        (_, Some(parent)) => Target::name(Scope::SubdomainsOnly, parent),
        _ if trigger == "*" => Ok(Target::Name(Scope::SubdomainsOnly, "".into())),
        _ => Target::name(Scope::Exact, trigger),
    }
}

/// Parses a prefix length and then an address in reverse, as in `24.0.2.0.192`. In an IPv6 address,
/// `zz` stands for `::`.
fn parse_network(text: &str) -> Option<IpNet> {
    let (length, reversed) = text.split_once('.')?;
    let parts: Vec<_> = reversed.rsplit('.').collect();
    let ipv6 = || {
        let text = parts.join(":");
        let Some((start, end)) = text.split_once("zz") else { return text };
        format!("{}::{}", start.trim_end_matches(':'), end.trim_start_matches(':'))
    };
    let address = parts.join(".").parse().or_else(|_| ipv6().parse()).ok()?;
    Some(IpNet::new(address, length.parse().ok()?).ok()?.trunc())
}
