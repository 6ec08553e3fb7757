//! Relays and targets, as they are configured.

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;

use odoh::Suite;
use odoh_formats::{Host, InvalidStamp, Stamp, StampKind};
use odoh_transport::{InvalidUrl, Url};
use serde::Deserialize;

use crate::oblivious::token::Token;
use crate::public_suffix;
use crate::servers::builtin;

/// Where a relay or a target is, parsed from a URL, a URI template or a stamp.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Location {
    pub(crate) url: Url,
    /// The path of a template that has the target in it, as `/{targethost}/{targetpath}` does.
    path_template: Option<String>,
    pub(crate) stamp: Option<Stamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum InvalidLocation {
    #[error("{0}, or an sdns:// stamp")]
    Url(#[from] InvalidUrl),
    #[error(transparent)]
    Stamp(#[from] InvalidStamp),
    #[error("expected a template with the variables targethost and targetpath, once each")]
    Template,
    #[error("a relay's stamp or template stands for a target, or the reverse")]
    Kind,
}

/// Template endings that put the target in the query string. A plain URL does the same, so these
/// are stripped.
const QUERY_TEMPLATES: [&str; 8] = [
    "{?targethost,targetpath}",
    "{?targetpath,targethost}",
    "{&targethost,targetpath}",
    "{&targetpath,targethost}",
    "?targethost={targethost}&targetpath={targetpath}",
    "&targethost={targethost}&targetpath={targetpath}",
    "{?targethost}{&targetpath}",
    // A target's template, from DoH.
    "{?dns}",
];

impl FromStr for Location {
    type Err = InvalidLocation;

    fn from_str(text: &str) -> Result<Self, InvalidLocation> {
        let text = text.trim();
        if text.starts_with("sdns:") {
            let stamp: Stamp = text.parse()?;
            let url = Url::new(stamp.authority.parse()?, &stamp.path)?;
            return Ok(Self { url, path_template: None, stamp: Some(stamp) });
        }
        let text =
            QUERY_TEMPLATES.iter().find_map(|template| text.strip_suffix(template)).unwrap_or(text);
        let Some(start) = text.find('{') else {
            return Ok(Self { url: text.parse()?, path_template: None, stamp: None });
        };
        let url: Url = text[..start].parse()?;
        let variables = &text[start..];
        let mut prefix = url.path.as_str();
        // `{/name}` expands with a slash of its own.
        if variables.starts_with("{/") {
            prefix = prefix.strip_suffix('/').unwrap_or(prefix);
        }
        let template = format!("{prefix}{variables}")
            .replace("{/targethost,targetpath}", "/{targethost}/{targetpath}")
            .replace("{/targethost}", "/{targethost}")
            .replace("{/targetpath}", "/{targetpath}");
        let has_each_once =
            ["targethost}", "targetpath}"].iter().all(|name| template.matches(name).count() == 1);
        // A trial expansion rejects any other variable, as its braces are not valid in a URL.
        match expand(&template, &url, &url) {
            Some(_) if has_each_once => {
                Ok(Self { url, path_template: Some(template), stamp: None })
            }
            _ => Err(InvalidLocation::Template),
        }
    }
}

/// Fills the target into a relay's template, by RFC 6570's simple and reserved expansion.
fn expand(template: &str, relay: &Url, target: &Url) -> Option<Url> {
    let mut path = template.to_owned();
    for (name, value) in
        [("targethost", target.authority.to_string()), ("targetpath", target.path.to_string())]
    {
        let escaped: String = form_urlencoded::byte_serialize(value.as_bytes()).collect();
        path =
            path.replace(&format!("{{{name}}}"), &escaped).replace(&format!("{{+{name}}}"), &value);
    }
    Url::new(relay.authority.clone(), &path).ok()
}

impl TryFrom<String> for Location {
    type Error = InvalidLocation;

    fn try_from(text: String) -> Result<Self, InvalidLocation> {
        text.parse()
    }
}

impl Location {
    /// Returns text that parses to this location, for writing to a configuration file.
    pub(crate) fn text(&self) -> String {
        match (&self.stamp, &self.path_template) {
            (Some(stamp), _) => stamp.to_string(),
            (None, Some(template)) => format!("https://{}{template}", self.url.authority),
            (None, None) => self.url.to_string(),
        }
    }

    pub(crate) fn host(&self) -> &Host {
        &self.url.authority.host
    }

    /// Whether this location can be a server of the given kind. A plain URL can be of either kind.
    pub(crate) fn may_be(&self, kind: StampKind) -> bool {
        let fits_template = kind == StampKind::Relay || self.path_template.is_none();
        fits_template && self.stamp.as_ref().is_none_or(|stamp| stamp.kind == kind)
    }

    pub(crate) fn check_kind(&self, kind: StampKind) -> Result<(), InvalidLocation> {
        if self.may_be(kind) { Ok(()) } else { Err(InvalidLocation::Kind) }
    }

    /// Whether this relay can be part of a chain. A path template has no place for further relays.
    pub(crate) fn can_chain(&self) -> bool {
        self.path_template.is_none()
    }

    /// Returns the URL that asks this relay to pass a request through `further` relays to `target`.
    pub(crate) fn relaying(&self, further: &[Url], target: &Url) -> Url {
        let expanded =
            self.path_template.as_ref().and_then(|template| expand(template, &self.url, target));
        expanded.unwrap_or_else(|| self.url.relaying(further, target))
    }
}

/// A relay or a target: where it is, and what is known of who runs it.
#[derive(Clone)]
pub(crate) struct Party {
    pub(crate) location: Location,
    /// The operator labels, in lower case: the configured one, and those built in for the host.
    pub(crate) operators: Vec<String>,
    /// The addresses that are known without a look-up.
    addresses: Vec<IpAddr>,
}

impl Party {
    pub(crate) fn new(
        location: Location,
        label: Option<&str>,
        pinned: &HashMap<Host, Vec<IpAddr>>,
    ) -> Self {
        let mut operators: Vec<_> =
            label.map(|label| label.trim().to_lowercase()).into_iter().collect();
        let mut addresses = pinned.get(location.host()).cloned().unwrap_or_default();
        addresses.extend(location.stamp.as_ref().and_then(|stamp| stamp.address));
        match location.host() {
            Host::Name(name) => operators.extend(builtin::operators_of(name)),
            Host::Address(address) => addresses.push(*address),
        }
        Self { location, operators, addresses }
    }

    /// Returns the host's registrable domain, or `None` if the host is an IP address.
    fn domain(&self) -> Option<&str> {
        let Host::Name(name) = self.location.host() else { return None };
        Some(public_suffix::registrable_domain(name).unwrap_or(name))
    }

    /// Returns a name for whoever runs this server: its operator label, else its domain or address.
    pub(crate) fn operator(&self) -> String {
        let known = self.operators.first().map(String::as_str).or(self.domain());
        known.map_or_else(|| self.location.host().to_string(), String::from)
    }

    /// Returns whether this is one of the public servers whose operators are built in.
    pub(crate) fn is_known_public(&self) -> bool {
        matches!(self.location.host(), Host::Name(name) if builtin::operators_of(name).next().is_some())
    }

    /// Describes the evidence that both parties have the same operator, if there is any.
    pub(crate) fn shares_with(&self, other: &Self) -> Option<String> {
        if let Some(domain) = self.domain()
            && other.domain() == Some(domain)
        {
            return Some(format!("the domain {domain}"));
        }
        if let Some(label) = self.operators.iter().find(|label| other.operators.contains(label)) {
            return Some(format!("the operator \"{label}\""));
        }
        let address = shared_address(&self.addresses, &other.addresses)?;
        Some(format!("the address {address}"))
    }
}

/// Returns an address that is in both slices. An IPv4-mapped address equals its IPv4 form.
pub(crate) fn shared_address(ours: &[IpAddr], theirs: &[IpAddr]) -> Option<IpAddr> {
    let mut ours = ours.iter().map(IpAddr::to_canonical);
    ours.find(|address| theirs.iter().any(|other| other.to_canonical() == *address))
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.location.url.authority.to_string())
    }
}

/// The positions that a relay may take in a chain of relays.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Position {
    #[default]
    Any,
    FirstOnly,
    NeverFirst,
}

#[derive(Clone)]
pub(crate) struct Relay {
    pub(crate) party: Party,
    pub(crate) position: Position,
    /// The bearer token, if the relay is a private one.
    pub(crate) token: Option<Arc<Token>>,
}

impl Relay {
    /// Returns whether `other`, which is at the same location, is used in the same way.
    pub(crate) fn has_settings_of(&self, other: &Self) -> bool {
        let token = |relay: &Self| relay.token.as_ref().map(Arc::as_ptr);
        self.position == other.position
            && self.party.operators == other.party.operators
            && token(self) == token(other)
    }
}

#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) party: Party,
    pub(crate) suite: Suite,
}

/// Relays and targets, in order of preference.
#[derive(Clone, Default)]
pub(crate) struct Directory {
    pub(crate) relays: Vec<Relay>,
    pub(crate) targets: Vec<Target>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_and_templates_name_the_target() {
        let target = "https://t.example:443/dns-query".parse().unwrap();
        let usual = "targethost=t.example&targetpath=%2Fdns-query";
        for (text, path) in [
            ("https://r.example/proxy", format!("/proxy?{usual}")),
            ("https://r.example{?targethost,targetpath}", format!("/?{usual}")),
            ("https://r.example/p?k=v{&targethost,targetpath}", format!("/p?k=v&{usual}")),
            ("https://r.example/{targethost}/{targetpath}", "/t.example/%2Fdns-query".into()),
            ("https://r.example{/targethost}{+targetpath}", "/t.example/dns-query".into()),
        ] {
            assert_eq!(
                text.parse::<Location>().unwrap().relaying(&[], &target).path.as_str(),
                path
            );
        }
        for text in [
            "https://r.example/{targethost}",
            "https://r.example/{targethost}/{targetpath}/{other}",
        ] {
            assert_eq!(text.parse::<Location>(), Err(InvalidLocation::Template));
        }
    }
}
