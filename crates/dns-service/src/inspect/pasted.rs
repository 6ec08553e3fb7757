//! Reads the name that a user has typed, or has pasted as part of a web address.

use odoh_wire::Name;
use url::{Host, Url};

/// The reason why a user's text holds no domain name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NoName {
    /// The text is neither a domain name nor a URL with a host.
    #[error("expected a domain name, or a web address that has one")]
    Invalid,
    /// The URL's host is an IP address.
    #[error("the host of this web address is an IP address, which needs no look-up")]
    Address,
}

/// Parses a domain name, or takes the host from a URL, whose scheme may be missing.
pub fn name_or_url(text: &str) -> Result<Name, NoName> {
    let text = text.trim();
    let as_name = || text.parse().map_err(|_| NoName::Invalid);
    if let Some((_, rest)) = text.split_once("://").filter(|(scheme, _)| !scheme.contains('/')) {
        return host_of(rest);
    }
    // A name may have a slash too, as a classless reverse zone does (RFC 2317).
    let is_whole_name = text.ends_with('.') || text.to_ascii_lowercase().ends_with(".arpa");
    if is_whole_name || !text.contains(['/', ':']) {
        return as_name();
    }
    match host_of(text) {
        Err(NoName::Invalid) if !text.starts_with('/') => as_name(),
        outcome => outcome,
    }
}

/// Returns the host of a URL, given the text after its scheme.
fn host_of(rest: &str) -> Result<Name, NoName> {
    // The parser would skip further slashes, and take the start of a path for the host.
    let url = Url::parse(&format!("https://{rest}")).ok().filter(|_| !rest.starts_with('/'));
    match url.as_ref().and_then(Url::host).ok_or(NoName::Invalid)? {
        Host::Domain(name) => name.parse().map_err(|_| NoName::Invalid),
        Host::Ipv4(_) | Host::Ipv6(_) => Err(NoName::Address),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_host_is_found_in_whatever_is_pasted() {
        for (text, expected) in [
            (" Ads.Example. ", Ok("ads.example.")),
            ("https://user:pw@ads.example:8443/x.js?from=b.example#c", Ok("ads.example.")),
            ("ads.example/go?to=https://b.example", Ok("ads.example.")),
            ("ads.example:8080", Ok("ads.example.")),
            ("wss://bücher.example", Ok("xn--bcher-kva.example.")),
            ("0/25.2.0.192.in-addr.arpa", Ok("0/25.2.0.192.in-addr.arpa.")),
            ("a/b.example.", Ok("a/b.example.")),
            ("http://192.0.2.1/", Err(NoName::Address)),
            ("file:///etc/hosts", Err(NoName::Invalid)),
            ("/ads/", Err(NoName::Invalid)),
        ] {
            let found = name_or_url(text).map(|name| name.to_string());
            assert_eq!(found, expected.map(String::from), "{text}");
        }
    }
}
