//! A listen address as users write it, which may name an interface.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use serde::Deserialize;

use crate::interfaces;

/// An address and a port. A link-local address may name its interface, as in `[fe80::1%eth0]:53`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct ListenAddress {
    /// The address, without its scope if `interface` gives that.
    pub address: SocketAddr,
    interface: Option<String>,
}

impl ListenAddress {
    /// Returns the address to bind, or `None` while its interface does not exist or has no address.
    pub fn resolve(&self) -> Option<SocketAddr> {
        let mut address = self.address;
        if let (SocketAddr::V6(address), Some(interface)) = (&mut address, &self.interface) {
            address.set_scope_id(interfaces::index_of(interface)?);
        }
        Some(address)
    }
}

impl From<SocketAddr> for ListenAddress {
    fn from(address: SocketAddr) -> Self {
        Self { address, interface: None }
    }
}

impl FromStr for ListenAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let with_interface = || {
            let (start, rest) = text.split_once('%')?;
            let (interface, port) = rest.split_once("]:")?;
            let address = format!("{start}]:{port}").parse().ok()?;
            let is_name = !interface.is_empty() && !interface.contains(char::is_control);
            is_name.then(|| Self { address, interface: Some(interface.into()) })
        };
        text.parse::<SocketAddr>().ok().map(Self::from).or_else(with_interface).ok_or(
            "expected an address and a port, such as \"127.0.0.1:53\" or \"[fe80::1%eth0]:53\"",
        )
    }
}

impl TryFrom<String> for ListenAddress {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for ListenAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.interface {
            Some(interface) => {
                write!(f, "[{}%{interface}]:{}", self.address.ip(), self.address.port())
            }
            None => self.address.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interface_is_given_by_number_or_by_a_name_that_is_looked_up_late() {
        let parse = |text: &str| text.parse::<ListenAddress>();
        for text in ["127.0.0.1:53", "[::1]:53", "[fe80::1%3]:53"] {
            assert_eq!(parse(text).unwrap().resolve(), text.parse().ok());
        }
        let absent = parse("[fe80::1%no-such-link]:53").unwrap();
        assert_eq!(absent.resolve(), None);
        assert_eq!(absent.to_string(), "[fe80::1%no-such-link]:53");
        for text in ["127.0.0.1", "[fe80::1%]:53", "fe80::1%eth0", "10.0.0.1%eth0]:53"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
