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
use crate::servers::builtin;

/// A URL, a URI template or a stamp.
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
}

/// The usual ways to say "the two parameters go here", which is what a plain URL means too.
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
        let fixed = url.path.as_str().strip_suffix('/').filter(|_| text[start..].starts_with("{/"));
        let template = format!("{}{}", fixed.unwrap_or(url.path.as_str()), &text[start..])
            .replace("{/targethost,targetpath}", "/{targethost}/{targetpath}")
            .replace("{/targethost}", "/{targethost}")
            .replace("{/targetpath}", "/{targetpath}");
        let has_each_once =
            ["targethost}", "targetpath}"].iter().all(|name| template.matches(name).count() == 1);
        match expand(&template, &url, &url) {
            Some(_) if has_each_once => {
                Ok(Self { url, path_template: Some(template), stamp: None })
            }
            _ => Err(InvalidLocation::Template),
        }
    }
}

/// RFC 6570's simple and reserved expansion.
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
    /// Text that parses to the same.
    #[cfg(unix)]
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

    pub(crate) fn may_be(&self, kind: StampKind) -> bool {
        let fits_template = kind == StampKind::Relay || self.path_template.is_none();
        fits_template && self.stamp.as_ref().is_none_or(|stamp| stamp.kind == kind)
    }

    /// Whether the chain's parameters can name this relay, or be given to it.
    pub(crate) fn can_chain(&self) -> bool {
        self.path_template.is_none()
    }

    /// The URL that asks this relay to pass a request through `further` relays to `target`.
    pub(crate) fn relaying(&self, further: &[Url], target: &Url) -> Url {
        let expanded =
            self.path_template.as_ref().and_then(|template| expand(template, &self.url, target));
        expanded.unwrap_or_else(|| self.url.relaying(further, target))
    }
}

/// What relays and targets have in common: where they are, and whose.
#[derive(Clone)]
pub(crate) struct Party {
    pub(crate) location: Location,
    /// Labels, in lower case. A configured one adds to those that are known for the host.
    pub(crate) operators: Vec<String>,
    /// Those known without a look-up.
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

    fn domain(&self) -> Option<&str> {
        let Host::Name(name) = self.location.host() else { return None };
        Some(psl::domain_str(name).unwrap_or(name))
    }

    /// What shows that the two have one operator, if anything does.
    pub(crate) fn shares_with(&self, other: &Self) -> Option<String> {
        let label = self.operators.iter().find(|label| other.operators.contains(label));
        let domain = self.domain().filter(|domain| other.domain() == Some(domain));
        (domain.map(|domain| format!("the domain {domain}")))
            .or_else(|| label.map(|label| format!("the operator \"{label}\"")))
            .or_else(|| {
                shared_address(&self.addresses, &other.addresses)
                    .map(|a| format!("the address {a}"))
            })
    }
}

pub(crate) fn shared_address(ours: &[IpAddr], theirs: &[IpAddr]) -> Option<IpAddr> {
    let mut ours = ours.iter().map(IpAddr::to_canonical);
    ours.find(|address| theirs.iter().any(|other| other.to_canonical() == *address))
}

impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.location.url.authority.to_string())
    }
}

/// Where in a chain a relay may stand.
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
    pub(crate) token: Option<Arc<Token>>,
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
