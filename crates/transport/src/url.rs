//! `https` URLs, as far as relays and targets need them.

use std::fmt;
use std::str::FromStr;

use http::uri::PathAndQuery;
use odoh_formats::Host;
use serde::Deserialize;

const HTTPS_PORT: u16 = 443;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidUrl {
    #[error("expected a URL that starts with https://")]
    Scheme,
    #[error("expected a host name or an IP address, and perhaps a port")]
    Authority,
    #[error("the path holds a character that a URL cannot")]
    Path,
}

/// A host and port.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct Authority {
    pub host: Host,
    pub port: u16,
}

impl FromStr for Authority {
    type Err = InvalidUrl;

    fn from_str(text: &str) -> Result<Self, InvalidUrl> {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => {
                let digits =
                    Some(port).filter(|port| port.bytes().all(|byte| byte.is_ascii_digit()));
                (host, digits.and_then(|port| port.parse().ok()).filter(|port| *port != 0))
            }
            _ => (text, Some(HTTPS_PORT)),
        };
        let (host, port) = host.parse().ok().zip(port).ok_or(InvalidUrl::Authority)?;
        Ok(Self { host, port })
    }
}

impl TryFrom<String> for Authority {
    type Error = InvalidUrl;

    fn try_from(text: String) -> Result<Self, InvalidUrl> {
        text.trim().parse()
    }
}

/// Port 443 is left out, as some relays refuse any port.
impl fmt::Display for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            HTTPS_PORT => self.host.fmt(f),
            port => write!(f, "{}:{port}", self.host),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct Url {
    pub authority: Authority,
    /// With its query, if it has one.
    pub path: PathAndQuery,
}

impl Url {
    pub fn new(authority: Authority, path: &str) -> Result<Self, InvalidUrl> {
        let path = if path.starts_with('/') { path.to_owned() } else { format!("/{path}") };
        let path = Some(path).filter(|path| path.is_ascii() && !path.contains(['#', '{', '}']));
        Ok(Self {
            authority,
            path: path.and_then(|path| path.try_into().ok()).ok_or(InvalidUrl::Path)?,
        })
    }

    /// The URL that asks this relay to pass a request through `further` relays to `target`.
    pub fn relaying(&self, further: &[Self], target: &Self) -> Self {
        let own = self.path.query().unwrap_or_default().to_owned();
        let mut query = form_urlencoded::Serializer::for_suffix(own, 0);
        query.append_pair("targethost", &target.authority.to_string());
        query.append_pair("targetpath", target.path.as_str());
        for (number, relay) in (1..).zip(further) {
            query.append_pair(&format!("relayhost[{number}]"), &relay.authority.to_string());
            query.append_pair(&format!("relaypath[{number}]"), relay.path.path());
        }
        // Every byte of it is escaped, so only one of more than 64 KiB is refused.
        let path = format!("{}?{}", self.path.path(), query.finish()).try_into();
        Self { authority: self.authority.clone(), path: path.unwrap_or_else(|_| self.path.clone()) }
    }
}

impl FromStr for Url {
    type Err = InvalidUrl;

    fn from_str(text: &str) -> Result<Self, InvalidUrl> {
        let (scheme, rest) = text.split_once("://").ok_or(InvalidUrl::Scheme)?;
        if !scheme.eq_ignore_ascii_case("https") {
            return Err(InvalidUrl::Scheme);
        }
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        Self::new(authority.parse()?, path)
    }
}

impl TryFrom<String> for Url {
    type Error = InvalidUrl;

    fn try_from(text: String) -> Result<Self, InvalidUrl> {
        text.trim().parse()
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "https://{}{}", self.authority, self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_take_one_form() {
        for (text, expected) in [
            ("HTTPS://Relay.Example.:443", Ok("https://relay.example/")),
            ("https://[::1]:8443/a?b=c", Ok("https://[::1]:8443/a?b=c")),
            ("http://relay.example/", Err(InvalidUrl::Scheme)),
            ("https://user@relay.example/", Err(InvalidUrl::Authority)),
            ("https://relay.example:+1/", Err(InvalidUrl::Authority)),
            ("https://relay.example/a b", Err(InvalidUrl::Path)),
        ] {
            assert_eq!(text.parse::<Url>().map(|url| url.to_string()), expected.map(String::from));
        }
    }
}
