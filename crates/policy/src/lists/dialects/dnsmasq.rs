//! dnsmasq's options for domains: `address=/a.example/`, `local=/a.example/` and
//! `server=/a.example/#`.

use super::glob;
use super::text::{is_sinkhole, is_word};
use crate::lists::report::SkipReason;
use crate::lists::rule::{Action, Line, Scope, Target};

/// One of the options that apply to domains.
struct DomainOption<'a> {
    is_address: bool,
    /// The domains, separated by `/`.
    domains: &'a str,
    /// The address or server that follows them.
    destination: &'a str,
}

fn split(content: &str) -> Option<DomainOption<'_>> {
    let (option, value) = content.split_once('=')?;
    let option_is = |name: &str| option.trim().eq_ignore_ascii_case(name);
    let is_address = option_is("address");
    let (domains, destination) = value.trim().strip_prefix('/')?.rsplit_once('/')?;
    (is_address || option_is("local") || option_is("server")).then_some(DomainOption {
        is_address,
        domains,
        destination,
    })
}

pub(super) fn recognises(content: &str) -> bool {
    split(content).is_some()
}

/// Returns whether `content` looks like another option, such as `no-resolv` or `cache-size=100`.
pub(super) fn may_be_setting(content: &str) -> bool {
    match content.split_once('=') {
        Some((option, _)) => !option.is_empty() && is_word(option.trim()),
        None => is_word(content) && content.contains('-') && !content.starts_with("xn--"),
    }
}

pub(super) fn parse(content: &str) -> Line {
    let Some(DomainOption { is_address, domains, destination }) = split(content) else {
        let is_setting = may_be_setting(content) && !content.starts_with("address");
        return if is_setting { SkipReason::ServerSetting } else { SkipReason::Invalid }.into();
    };
    let targets = domains.split('/').map(parse_domain);
    match destination {
        // For all domains, dnsmasq prefers its usual servers to anything but an address.
        _ if domains == "#" && (destination.is_empty() || !is_address) => {
            SkipReason::ServerSetting.into()
        }
        "" => Line::new(Action::Block, targets),
        // For `address`, `#` is the null address. For the others, it means the usual servers.
        "#" if !is_address => Line::new(Action::Except, targets),
        _ if is_address && (destination == "#" || is_sinkhole(destination)) => {
            Line::new(Action::Block, targets)
        }
        _ if is_address => SkipReason::Redirect.into(),
        // The server is ignored, but dnsmasq would resolve these names, so the list does not block
        // them.
        _ => Line { skipped: Some(SkipReason::Redirect), ..Line::new(Action::Pass, targets) },
    }
}

fn parse_domain(domain: &str) -> Result<Target, SkipReason> {
    match domain.strip_prefix('*') {
        None if domain == "#" => Ok(Target::every_name()),
        None => Target::name(Scope::DomainAndSubdomains, domain.trim_start_matches('.')),
        Some(suffix) => match suffix.strip_prefix('.') {
            Some(parent) => Target::name(Scope::SubdomainsOnly, parent),
            // `*a.example` also matches `xa.example`.
            None => Target::name(Scope::Exact, suffix).and_then(|_| glob::parse(domain, false)),
        },
    }
}
