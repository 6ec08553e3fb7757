//! The subset of `https` URLs that relays and targets need.

use std::fmt;
use std::str::FromStr;

use http::uri::PathAndQuery;
use odoh_formats::Host;
use serde::Deserialize;

const HTTPS_PORT: u16 = 443;

/// The query parameter that names the destination of a WebSocket key tunnel.
const KEY_TUNNEL_PARAMETER: &str = "keytunnel";

/// Why text is not a valid [`Url`] or [`Authority`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidUrl {
    /// The URL does not start with `https://`.
    #[error("expected a URL that starts with https://")]
    Scheme,
    /// The host or the port is malformed, or user information precedes the host.
    #[error("expected a host name or an IP address, with an optional port")]
    Authority,
    /// The URL's path or query has a fragment, a brace, or a character that must be
    /// percent-encoded.
    #[error("the URL's path contains a character that is not allowed")]
    Path,
}

/// The host and port of a URL, written `host` or `host:port`.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct Authority {
    /// The host name or IP address.
    pub host: Host,
    /// The port, which is 443 if the text gave none.
    pub port: u16,
}

impl Authority {
    /// Reads a tunnel's destination from a query string that [`Url::key_tunnel_to`] wrote. Returns
    /// `None` if the query string asks for no tunnel.
    pub fn of_key_tunnel(query: &str) -> Option<Result<Self, InvalidUrl>> {
        let mut parameters = form_urlencoded::parse(query.as_bytes());
        parameters.find(|(name, _)| name == KEY_TUNNEL_PARAMETER).map(|(_, value)| value.parse())
    }
}

impl FromStr for Authority {
    type Err = InvalidUrl;

    fn from_str(text: &str) -> Result<Self, InvalidUrl> {
        let (host, port) = match text.rsplit_once(':') {
            // In an IPv6 address, only a colon after the closing bracket starts a port.
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => {
                (host, parse_port(port).ok_or(InvalidUrl::Authority)?)
            }
            _ => (text, HTTPS_PORT),
        };
        let host = host.parse().map_err(|_| InvalidUrl::Authority)?;
        Ok(Self { host, port })
    }
}

/// Parses a port number other than zero.
fn parse_port(text: &str) -> Option<u16> {
    // `u16::from_str` alone would accept a leading `+`.
    if !text.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    text.parse().ok().filter(|port| *port != 0)
}

impl TryFrom<String> for Authority {
    type Error = InvalidUrl;

    fn try_from(text: String) -> Result<Self, InvalidUrl> {
        text.trim().parse()
    }
}

/// Omits port 443, because some relays refuse a `targethost` that has any port.
impl fmt::Display for Authority {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            HTTPS_PORT => self.host.fmt(f),
            port => write!(f, "{}:{port}", self.host),
        }
    }
}

/// An `https` URL without user information or a fragment.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct Url {
    /// The host and port to connect to.
    pub authority: Authority,
    /// The URL's path, followed by its query if it has one.
    pub path: PathAndQuery,
}

impl Url {
    /// Creates a URL from its parts. A leading `/` is added to `path` if it has none.
    pub fn new(authority: Authority, path: &str) -> Result<Self, InvalidUrl> {
        let path = if path.starts_with('/') { path.to_owned() } else { format!("/{path}") };
        // `PathAndQuery` would silently drop a fragment, and accept the braces of a URI template.
        if !path.is_ascii() || path.contains(['#', '{', '}']) {
            return Err(InvalidUrl::Path);
        }
        let path = path.try_into().map_err(|_| InvalidUrl::Path)?;
        Ok(Self { authority, path })
    }

    /// Returns the URL that asks the relay at `self` for a WebSocket key tunnel to `target`.
    pub fn key_tunnel_to(&self, target: &Authority) -> Self {
        self.with_key_tunnel(&target.to_string())
    }

    /// Returns the URL that asks the relay at `self` whether it has the key tunnel. It names no
    /// target, so no target can affect the response.
    pub fn key_tunnel_inquiry(&self) -> Self {
        self.with_key_tunnel("")
    }

    /// Returns whether a query string is that of [`key_tunnel_inquiry`](Self::key_tunnel_inquiry).
    pub fn is_key_tunnel_inquiry(query: &str) -> bool {
        let mut parameters = form_urlencoded::parse(query.as_bytes());
        parameters.any(|(name, value)| name == KEY_TUNNEL_PARAMETER && value.is_empty())
    }

    fn with_key_tunnel(&self, value: &str) -> Self {
        let own_query = self.path.query().unwrap_or_default().to_owned();
        let mut query = form_urlencoded::Serializer::for_suffix(own_query, 0);
        query.append_pair(KEY_TUNNEL_PARAMETER, value);
        self.with_query(&query.finish())
    }

    /// Returns this URL with another query string, which must be percent-encoded. Beyond 64 KiB,
    /// the URL is returned unchanged.
    fn with_query(&self, query: &str) -> Self {
        let path = format!("{}?{query}", self.path.path()).try_into();
        Self { authority: self.authority.clone(), path: path.unwrap_or_else(|_| self.path.clone()) }
    }

    /// Returns the URL that asks the relay at `self` to pass a request through the `further` relays
    /// to `target`. Any query that `self` already has is kept.
    pub fn relaying(&self, further: &[Self], target: &Self) -> Self {
        let own_query = self.path.query().unwrap_or_default().to_owned();
        let mut query = form_urlencoded::Serializer::for_suffix(own_query, 0);
        query.append_pair("targethost", &target.authority.to_string());
        query.append_pair("targetpath", target.path.as_str());
        for (number, relay) in (1..).zip(further) {
            query.append_pair(&format!("relayhost[{number}]"), &relay.authority.to_string());
            query.append_pair(&format!("relaypath[{number}]"), relay.path.path());
        }
        self.with_query(&query.finish())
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
    fn urls_are_normalized_and_invalid_ones_are_refused() {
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
