//! A DNS server's address.

use std::net::SocketAddr;

use serde::Deserialize;

/// A DNS server's socket address in a configuration. The port is 53 unless another is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct ServerAddress(pub SocketAddr);

impl TryFrom<String> for ServerAddress {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.trim();
        let address = text
            .parse()
            .or_else(|_| text.parse().map(|ip| SocketAddr::new(ip, odoh_wire::DNS_PORT)));
        address
            .map(Self)
            .map_err(|_| "expected an address such as \"192.0.2.1\" or \"[2001:db8::1]:5353\"")
    }
}
