//! The modifiers of an AdGuard rule, which follow its `$`.

use std::collections::BTreeSet;

use odoh_formats::Host;
use odoh_wire::Rtype;

use crate::lists::dialects::text::is_sinkhole;
use crate::lists::report::SkipReason;
use crate::lists::rule::{Action, Effect, ExemptDomains, Priority, QueryTypes};

/// The host of the page that AdGuard's own service shows in place of a blocked site.
const BLOCK_PAGE: &str = "ad-block.dns.adguard.com";

/// The response codes with which `$dnsrewrite` blocks a name.
const ERROR_CODES: [&str; 5] = ["formerr", "servfail", "nxdomain", "notimp", "refused"];

/// The modifiers that browser extensions know. Any other is reported as unsupported.
const BROWSER_MODIFIERS: &str = "1p 3p all app cookie csp css doc document domain elemhide empty \
    first-party font frame from genericblock generichide ghide header image inline-script \
    jsinject match-case media method network object other permissions ping popunder popup \
    redirect redirect-rule removeheader removeparam replace rewrite script specifichide stealth \
    strict1p strict3p stylesheet subdocument third-party to urlblock webrtc websocket xhr \
    xmlhttprequest";

pub(super) struct Modifiers {
    pub(super) effect: Effect,
    pub(super) exempt: ExemptDomains,
    /// Whether the rule has `$badfilter`.
    pub(super) disables: bool,
}

impl Modifiers {
    /// Parses the text after the `$`. One modifier that cannot be applied voids the whole rule,
    /// which would otherwise match more than its author meant.
    pub(super) fn parse(text: Option<&str>, action: Action) -> Result<Self, SkipReason> {
        let mut parsed =
            Self { effect: action.into(), exempt: ExemptDomains::default(), disables: false };
        let Some(text) = text.map(str::to_lowercase) else { return Ok(parsed) };
        for modifier in text.split(',').map(str::trim) {
            let (name, value) = modifier.split_once('=').unwrap_or((modifier, ""));
            match name {
                "important" if parsed.effect.priority == Priority::Rewrite => {}
                "important" => parsed.effect.priority = Priority::Important,
                "badfilter" => parsed.disables = true,
                "denyallow" => parsed.exempt = parse_domains(value)?,
                "dnstype" => parsed.effect.types = parse_types(value)?,
                // An exception without a value cancels every rewrite.
                "dnsrewrite"
                    if is_blocking(value) || (value.is_empty() && action == Action::Except) =>
                {
                    parsed.effect.priority = Priority::Rewrite;
                }
                "dnsrewrite" => return Err(SkipReason::Redirect),
                "client" | "ctag" => return Err(SkipReason::ForSomeClients),
                _ if is_for_browsers(name) => return Err(SkipReason::BrowserOnly),
                _ => return Err(SkipReason::Unsupported),
            }
        }
        Ok(parsed)
    }
}

fn is_for_browsers(name: &str) -> bool {
    BROWSER_MODIFIERS.split(' ').any(|known| known == name.trim_start_matches('~'))
}

/// Parses `a.example|b.example`.
fn parse_domains(value: &str) -> Result<ExemptDomains, SkipReason> {
    let mut exempt = ExemptDomains::default();
    for domain in value.split('|') {
        let Ok(Host::Name(domain)) = domain.parse() else { return Err(SkipReason::Invalid) };
        exempt.insert(&domain.parse().map_err(|_| SkipReason::Invalid)?);
    }
    Ok(exempt)
}

/// Parses `a|aaaa` or `~a|~aaaa`. If there are both kinds, only the included types count.
fn parse_types(value: &str) -> Result<QueryTypes, SkipReason> {
    let mut included = BTreeSet::new();
    let mut excluded = BTreeSet::new();
    for name in value.split('|') {
        let types = if name.starts_with('~') { &mut excluded } else { &mut included };
        let rtype = name.trim_start_matches('~').parse::<Rtype>();
        types.insert(rtype.map_err(|_| SkipReason::Invalid)?);
    }
    Ok(if included.is_empty() { QueryTypes::AllBut(excluded) } else { QueryTypes::Only(included) })
}

/// Returns whether the value of `$dnsrewrite` withholds the answer, and does not give another. The
/// value is a code, an address or a host, or in full `code;type;data`.
fn is_blocking(value: &str) -> bool {
    let leads_nowhere = |data: &str| is_sinkhole(data) || data.trim_end_matches('.') == BLOCK_PAGE;
    match value.split(';').collect::<Vec<_>>()[..] {
        ["noerror"] | ["noerror", "", ""] => true,
        ["noerror", "a" | "aaaa" | "cname", data] => leads_nowhere(data),
        [short] => ERROR_CODES.contains(&short) || leads_nowhere(short),
        [code, _, _] => ERROR_CODES.contains(&code),
        _ => false,
    }
}
