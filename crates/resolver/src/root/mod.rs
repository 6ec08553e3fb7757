//! Root hints and trust anchors: the built-in values, and parsers for files that replace them.

mod anchor_file;
mod bind_keys;
mod error;
mod iana_xml;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use data_encoding::HEXUPPER;
use odoh_wire::zone_text;
use odoh_wire::{Name, Record, Rtype};

pub use anchor_file::{AnchorFile, parse_anchor_file, parse_anchors};
use error::bad_line;
pub use error::{RootFileError, UntrustedKey};

/// The IPv4 and IPv6 addresses of `a.root-servers.net` to `m.root-servers.net`. Each IPv6 address
/// omits its fourth to sixth groups, which are zero.
const ROOT_SERVERS: [([u8; 4], [u16; 5]); 13] = [
    ([198, 41, 0, 4], [0x2001, 0x503, 0xba3e, 0x2, 0x30]),
    ([170, 247, 170, 2], [0x2801, 0x1b8, 0x10, 0, 0xb]),
    ([192, 33, 4, 12], [0x2001, 0x500, 0x2, 0, 0xc]),
    ([199, 7, 91, 13], [0x2001, 0x500, 0x2d, 0, 0xd]),
    ([192, 203, 230, 10], [0x2001, 0x500, 0xa8, 0, 0xe]),
    ([192, 5, 5, 241], [0x2001, 0x500, 0x2f, 0, 0xf]),
    ([192, 112, 36, 4], [0x2001, 0x500, 0x12, 0, 0xd0d]),
    ([198, 97, 190, 53], [0x2001, 0x500, 0x1, 0, 0x53]),
    ([192, 36, 148, 17], [0x2001, 0x7fe, 0, 0, 0x53]),
    ([192, 58, 128, 30], [0x2001, 0x503, 0xc27, 0x2, 0x30]),
    ([193, 0, 14, 129], [0x2001, 0x7fd, 0, 0, 0x1]),
    ([199, 7, 83, 42], [0x2001, 0x500, 0x9f, 0, 0x42]),
    ([202, 12, 27, 33], [0x2001, 0xdc3, 0, 0, 0x35]),
];

/// The key tags and SHA-256 digests of the root's KSK-2017 and KSK-2024. Either key suffices.
const ROOT_KEYS: [(u16, &str); 2] = [
    (20326, "E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D"),
    (38696, "683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16"),
];

/// Returns the built-in IPv4 and IPv6 addresses of the 13 root servers.
pub fn hints() -> Vec<IpAddr> {
    let both = |(v4, [a, b, c, g, h]): ([u8; 4], [u16; 5])| {
        [Ipv4Addr::from(v4).into(), Ipv6Addr::new(a, b, c, 0, 0, 0, g, h).into()]
    };
    ROOT_SERVERS.into_iter().flat_map(both).collect()
}

/// Returns the built-in trust anchors of the root zone, as DS records.
pub fn anchors() -> Vec<Record> {
    let record = |(tag, digest): (u16, &str)| {
        let digest = HEXUPPER.decode(digest.as_bytes()).ok()?;
        // Algorithm 8 is RSA/SHA-256, and digest type 2 is SHA-256 (RFC 4034 §5.1 gives the
        // layout).
        let data = [&tag.to_be_bytes()[..], &[8, 2], &digest].concat();
        Some(Record::new(Name::root(), Rtype::DS, 0, data))
    };
    ROOT_KEYS.into_iter().filter_map(record).collect()
}

/// Parses root server addresses from a `named.root` file or the output of `dig . NS`.
pub fn parse_hints(text: &str) -> Result<Vec<IpAddr>, RootFileError> {
    let mut addresses = Vec::new();
    for (line, record) in zone_text::parse(text, &Name::root())? {
        match record.rtype {
            Rtype::A | Rtype::AAAA => addresses.extend(record.data.addresses(record.rtype)),
            Rtype::NS if record.name.is_root() => {}
            Rtype::RRSIG => {}
            _ => return Err(bad_line(line, "expected the root's NS records, or A or AAAA")),
        }
    }
    if addresses.is_empty() { Err(RootFileError::NoAddress) } else { Ok(addresses) }
}
