//! DNS stamps (`sdns://`) for ODoH relays and targets, and for encrypted resolvers.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use data_encoding::BASE64URL_NOPAD;

const SCHEME: &str = "sdns://";

/// In an encoded list, this bit is set in the length byte of every item except the last.
const MORE_ITEMS: u8 = 0x80;

/// The kind of server that a [`Stamp`] describes. The value is the stamp's protocol byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StampKind {
    /// An ODoH target.
    Target = 0x05,
    /// An ODoH relay.
    Relay = 0x85,
}

/// The DNS stamp of an ODoH relay or target. `FromStr` and `Display` use the `sdns://` form.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stamp {
    /// Whether the server is a relay or a target.
    pub kind: StampKind,
    /// The operator's claims, as a bit set of [`Stamp::DNSSEC`], [`Stamp::NO_LOGS`] and
    /// [`Stamp::NO_FILTER`].
    pub properties: u64,
    /// The host, and the port if it is not 443.
    pub authority: String,
    /// The URL path that accepts queries.
    pub path: String,
    /// A relay's IP address, which saves looking up its host name. Not encoded for a target.
    pub address: Option<IpAddr>,
    /// SHA-256 digests of the signed part of certificates, one of which must be in a relay's chain.
    /// Not encoded for a target.
    pub certificate_pins: Vec<[u8; 32]>,
    /// Resolvers that can look up a relay's host name. Not encoded for a target.
    pub bootstrap: Vec<IpAddr>,
}

/// The reason why text is not a valid [`Stamp`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidStamp {
    /// The text is not `sdns://` followed by URL-safe Base64.
    #[error("expected sdns:// and Base64 text")]
    Encoding,
    /// The stamp describes a server of another protocol, such as DNSCrypt or DoH.
    #[error("the stamp is not for an ODoH relay or target")]
    OtherProtocol,
    /// A field is missing or malformed, or bytes follow the last field.
    #[error("the stamp is cut short, too long, or has a malformed field")]
    Fields,
}

impl Stamp {
    /// The property bit of a server that validates DNSSEC.
    pub const DNSSEC: u64 = 1;
    /// The property bit of a server that keeps no query logs.
    pub const NO_LOGS: u64 = 2;
    /// The property bit of a server that blocks no names.
    pub const NO_FILTER: u64 = 4;

    /// Creates a stamp without an address, pins or bootstrap resolvers. Returns `None` if
    /// `authority` or `path` is longer than 255 bytes.
    pub fn new(kind: StampKind, properties: u64, authority: &str, path: &str) -> Option<Self> {
        if authority.len().max(path.len()) > u8::MAX.into() {
            return None;
        }
        Some(Self {
            kind,
            properties,
            authority: authority.into(),
            path: path.into(),
            address: None,
            certificate_pins: Vec::new(),
            bootstrap: Vec::new(),
        })
    }

    /// Decodes the fields that follow the protocol byte.
    fn decode(kind: StampKind, bytes: &[u8]) -> Option<Self> {
        let (properties, mut rest) = bytes.split_first_chunk()?;
        let mut address = None;
        let mut pins = Vec::new();
        if kind == StampKind::Relay {
            let text = read_item(&mut rest)?;
            if !text.is_empty() {
                address = Some(parse_address(text)?);
            }
            pins = read_list(&mut rest)?;
        }
        let authority = str::from_utf8(read_item(&mut rest)?).ok()?;
        let path = str::from_utf8(read_item(&mut rest)?).ok()?;
        let mut stamp = Self::new(kind, u64::from_le_bytes(*properties), authority, path)?;
        stamp.address = address;
        for pin in pins {
            stamp.certificate_pins.push(pin.try_into().ok()?);
        }
        // The list of bootstrap resolvers is optional.
        if kind == StampKind::Relay && !rest.is_empty() {
            for text in read_list(&mut rest)? {
                stamp.bootstrap.push(parse_address(text)?);
            }
        }
        rest.is_empty().then_some(stamp)
    }
}

/// Reads one field with a length byte from the start of `rest`.
fn read_item<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = *rest.split_off_first()?;
    rest.split_off(..length.into())
}

/// Reads a list from the start of `rest`, leaving out empty items.
fn read_list<'a>(rest: &mut &'a [u8]) -> Option<Vec<&'a [u8]>> {
    let mut items = Vec::new();
    loop {
        let length = *rest.split_off_first()?;
        let item = rest.split_off(..(length & !MORE_ITEMS).into())?;
        if !item.is_empty() {
            items.push(item);
        }
        if length & MORE_ITEMS == 0 {
            return Some(items);
        }
    }
}

/// Parses an IP address, ignoring any port. The port belongs in the host field, but some stamps
/// repeat it in the address.
fn parse_address(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?;
    let with_port = text.parse().ok().map(|address: SocketAddr| address.ip());
    with_port.or_else(|| text.trim_matches(['[', ']']).parse().ok())
}

impl FromStr for Stamp {
    type Err = InvalidStamp;

    fn from_str(text: &str) -> Result<Self, InvalidStamp> {
        let encoded =
            text.strip_prefix(SCHEME).ok_or(InvalidStamp::Encoding)?.trim_end_matches('=');
        let bytes =
            BASE64URL_NOPAD.decode(encoded.as_bytes()).map_err(|_| InvalidStamp::Encoding)?;
        let (&protocol, fields) = bytes.split_first().ok_or(InvalidStamp::Fields)?;
        let kind = [StampKind::Target, StampKind::Relay]
            .into_iter()
            .find(|kind| *kind as u8 == protocol)
            .ok_or(InvalidStamp::OtherProtocol)?;
        Self::decode(kind, fields).ok_or(InvalidStamp::Fields)
    }
}

/// Appends a list. A list of one item is encoded like a plain field.
fn write_list(out: &mut Vec<u8>, items: &[impl AsRef<[u8]>]) {
    for (index, item) in items.iter().enumerate() {
        let more = if index + 1 < items.len() { MORE_ITEMS } else { 0 };
        out.push(item.as_ref().len() as u8 | more);
        out.extend(item.as_ref());
    }
    // An empty list is encoded as one empty item.
    if items.is_empty() {
        out.push(0);
    }
}

/// The protocol of an encrypted resolver that clients contact directly, without a relay.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DirectProtocol<'a> {
    /// DNS over HTTPS (RFC 8484).
    Https {
        /// The URL path that accepts queries.
        path: &'a str,
    },
    /// DNS over TLS (RFC 7858).
    Tls,
    /// DNS over QUIC (RFC 9250).
    Quic,
}

impl DirectProtocol<'_> {
    /// Returns the `sdns://` stamp of a resolver with this protocol, without an address or pins.
    /// Returns `None` if `authority` or the URL path is longer than 255 bytes.
    pub fn stamp(self, properties: u64, authority: &str) -> Option<String> {
        let (protocol, path) = match self {
            Self::Https { path } => (0x02, Some(path)),
            Self::Tls => (0x03, None),
            Self::Quic => (0x04, None),
        };
        let mut bytes = [&[protocol], &properties.to_le_bytes()[..]].concat();
        // The two empty fields are the address and the certificate pins.
        for field in ["", "", authority].into_iter().chain(path) {
            bytes.push(field.len().try_into().ok()?);
            bytes.extend(field.as_bytes());
        }
        Some(format!("{SCHEME}{}", BASE64URL_NOPAD.encode(&bytes)))
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |address: &IpAddr| crate::Host::Address(*address).to_string();
        let mut bytes = vec![self.kind as u8];
        bytes.extend(self.properties.to_le_bytes());
        if self.kind == StampKind::Relay {
            write_list(&mut bytes, self.address.as_ref().map(text).as_slice());
            write_list(&mut bytes, &self.certificate_pins);
        }
        write_list(&mut bytes, &[&self.authority]);
        write_list(&mut bytes, &[&self.path]);
        if self.kind == StampKind::Relay && !self.bootstrap.is_empty() {
            write_list(&mut bytes, &self.bootstrap.iter().map(text).collect::<Vec<_>>());
        }
        write!(f, "{SCHEME}{}", BASE64URL_NOPAD.encode(&bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stamp(bytes: &[u8]) -> Result<Stamp, InvalidStamp> {
        format!("{SCHEME}{}", BASE64URL_NOPAD.encode(bytes)).parse()
    }

    #[test]
    fn every_field_is_read_and_written_back() {
        let pins = [&[0xa0][..], &[1; 32], &[0x20], &[2; 32]].concat();
        let bytes =
            [b"\x85\x03\0\0\0\0\0\0\0\x05[::1]", &pins[..], b"\x0br.test:8443\x02/p\x09192.0.2.1"]
                .concat();
        let relay = stamp(&bytes).unwrap();
        assert_eq!(relay.properties, 3);
        assert_eq!(relay.authority, "r.test:8443");
        assert_eq!(relay.path, "/p");
        assert_eq!(relay.address, "::1".parse().ok());
        assert_eq!(relay.certificate_pins, [[1; 32], [2; 32]]);
        assert_eq!(relay.bootstrap, [IpAddr::from([192, 0, 2, 1])]);
        assert_eq!(relay.to_string(), format!("{SCHEME}{}", BASE64URL_NOPAD.encode(&bytes)));
    }

    #[test]
    fn a_cut_or_padded_stamp_is_refused() {
        let target = b"\x05\x07\0\0\0\0\0\0\0\x06t.test\x02/q";
        assert_eq!(stamp(target).unwrap().kind, StampKind::Target);
        assert!(
            (0..target.len()).all(|length| stamp(&target[..length]) == Err(InvalidStamp::Fields))
        );
        assert_eq!(stamp(&[&target[..], b"\0"].concat()), Err(InvalidStamp::Fields));
        assert_eq!(stamp(b"\x02"), Err(InvalidStamp::OtherProtocol));
    }
}
