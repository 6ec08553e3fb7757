//! The host part of a URL.

use std::borrow::Cow;
use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use idna::AsciiDenyList;
use serde::Deserialize;

/// The longest name as text without the final dot, which is 255 bytes in wire form.
const MAX_NAME_LENGTH: usize = 253;
/// The longest label, in bytes (RFC 1035 §2.3.4).
const MAX_LABEL_LENGTH: usize = 63;

/// Converts a Unicode domain name to its `xn--` form, or returns `None` if IDNA forbids it. ASCII
/// input is returned unchanged and unchecked.
pub fn to_ascii(name: &str) -> Option<Cow<'_, str>> {
    if name.is_ascii() {
        return Some(name.into());
    }
    idna::domain_to_ascii_cow(name.as_bytes(), AsciiDenyList::URL).ok()
}

/// The host part of a URL: a host name or an IP address.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub enum Host {
    /// A host name in lower-case ASCII, without the final dot.
    Name(Box<str>),
    /// An IPv4 or IPv6 address.
    Address(IpAddr),
}

/// The error for text that is neither a host name nor an IP address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected a host name or an IP address")]
pub struct InvalidHost;

impl FromStr for Host {
    type Err = InvalidHost;

    fn from_str(text: &str) -> Result<Self, InvalidHost> {
        let bracketed = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        if let Some(address) = bracketed {
            let address = address.parse::<Ipv6Addr>().map_err(|_| InvalidHost)?;
            return Ok(Self::Address(address.into()));
        }
        if let Ok(address) = text.parse() {
            return Ok(Self::Address(address));
        }
        let name = to_ascii(text.strip_suffix('.').unwrap_or(text)).ok_or(InvalidHost)?;
        let is_label = |label: &str| {
            (1..=MAX_LABEL_LENGTH).contains(&label.len())
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
        };
        let name = name.to_ascii_lowercase();
        if name.len() > MAX_NAME_LENGTH || !name.split('.').all(is_label) || ends_in_number(&name) {
            return Err(InvalidHost);
        }
        Ok(Self::Name(name.into()))
    }
}

/// Returns whether the last label is a number. The system's resolver would read such a name, for
/// example `127.1` or `0x7f000001`, as an address.
fn ends_in_number(name: &str) -> bool {
    let last = name.rsplit('.').next().unwrap_or(name);
    match last.strip_prefix("0x") {
        Some(digits) => digits.bytes().all(|byte| byte.is_ascii_hexdigit()),
        None => last.bytes().all(|byte| byte.is_ascii_digit()),
    }
}

impl TryFrom<String> for Host {
    type Error = InvalidHost;

    fn try_from(text: String) -> Result<Self, InvalidHost> {
        text.trim().parse()
    }
}

/// Writes the host as in a URL, with an IPv6 address in brackets.
impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Address(IpAddr::V4(address)) => address.fmt(f),
            Self::Address(IpAddr::V6(address)) => write!(f, "[{address}]"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_host_are_equal() {
        for (text, plain) in [
            ("Relay.Example.", "relay.example"),
            ("bücher.example", "xn--bcher-kva.example"),
            ("2001:DB8::0:1", "[2001:db8::1]"),
            ("[2001:db8::1]", "[2001:db8::1]"),
        ] {
            assert_eq!(text.parse::<Host>().unwrap().to_string(), plain);
        }
    }

    #[test]
    fn only_plain_hosts_parse() {
        for text in
            ["", ".", "a..b", "a b", "u@h", "h/p", "h:1", "127.1", "0x7f000001", "[1.2.3.4]"]
        {
            assert_eq!(text.parse::<Host>(), Err(InvalidHost), "{text}");
        }
    }
}
