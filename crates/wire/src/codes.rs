//! Record types, classes, response codes and header flags.

use std::fmt;
use std::ops::{BitAnd, BitOr};
use std::str::FromStr;

use domain::base::iana;

/// A record type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Rtype(pub u16);

impl Rtype {
    /// An IPv4 address (RFC 1035).
    pub const A: Self = Self(1);
    /// An authoritative name server of a zone (RFC 1035).
    pub const NS: Self = Self(2);
    /// An alias for one name (RFC 1035).
    pub const CNAME: Self = Self(5);
    /// The start of a zone's authority (RFC 1035).
    pub const SOA: Self = Self(6);
    /// A pointer to another name, used for reverse look-ups (RFC 1035).
    pub const PTR: Self = Self(12);
    /// A mail exchanger (RFC 1035).
    pub const MX: Self = Self(15);
    /// Text strings (RFC 1035).
    pub const TXT: Self = Self(16);
    /// An IPv6 address (RFC 3596).
    pub const AAAA: Self = Self(28);
    /// An alias for all names below the owner (RFC 6672).
    pub const DNAME: Self = Self(39);
    /// The EDNS pseudo-record (RFC 6891).
    pub const OPT: Self = Self(41);
    /// The digest of a child zone's key, held by the parent zone (RFC 4034).
    pub const DS: Self = Self(43);
    /// A DNSSEC signature over a record set (RFC 4034).
    pub const RRSIG: Self = Self(46);
    /// A proof that names or types do not exist (RFC 4034).
    pub const NSEC: Self = Self(47);
    /// A zone's public key (RFC 4034).
    pub const DNSKEY: Self = Self(48);
    /// A proof of non-existence that uses hashed names (RFC 5155).
    pub const NSEC3: Self = Self(50);
    /// A service binding (RFC 9460).
    pub const SVCB: Self = Self(64);
    /// A service binding for HTTPS (RFC 9460).
    pub const HTTPS: Self = Self(65);
    /// Marks a name as non-existent in the type bitmap of a compact denial (RFC 9824).
    pub const NXNAME: Self = Self(128);
    /// The query type that matches records of every type (RFC 1035).
    pub const ANY: Self = Self(255);

    /// Returns whether this is a query type or meta type rather than a data type (RFC 6895 §3.1).
    pub fn is_meta(self) -> bool {
        matches!(self.0, 0 | 41 | 128..=255)
    }

    /// Returns whether this type requests a zone transfer: IXFR or AXFR.
    pub fn is_transfer(self) -> bool {
        matches!(self.0, 251 | 252)
    }

    /// Returns whether a record of this type redirects the client to another name.
    pub fn is_alias(self) -> bool {
        matches!(self, Self::CNAME | Self::DNAME | Self::SVCB | Self::HTTPS)
    }

    /// Returns whether records of this type are sent only to clients that set the DO bit or ask for
    /// the type.
    pub fn is_dnssec_proof(self) -> bool {
        matches!(self, Self::RRSIG | Self::NSEC | Self::NSEC3)
    }
}

impl FromStr for Rtype {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let known = iana::Rtype::from_str(text).map(iana::Rtype::to_int);
        let number = known.ok().or_else(|| text.parse().ok());
        number.map(Self).ok_or("expected a record type such as A, AAAA, MX or TYPE65")
    }
}

impl fmt::Display for Rtype {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&iana::Rtype::from_int(self.0).to_string())
    }
}

/// A record class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Class(pub u16);

impl Class {
    /// The Internet class, the only one that the suite resolves.
    pub const IN: Self = Self(1);
}

/// A 12-bit response code: four bits from the header and eight from the OPT record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rcode(pub u16);

impl Rcode {
    /// The query succeeded, though the answer may be empty.
    pub const NOERROR: Self = Self(0);
    /// The server could not parse the query.
    pub const FORMERR: Self = Self(1);
    /// The server could not get or validate an answer.
    pub const SERVFAIL: Self = Self(2);
    /// The name does not exist.
    pub const NXDOMAIN: Self = Self(3);
    /// The server does not support this kind of query.
    pub const NOTIMP: Self = Self(4);
    /// The server's policy forbids an answer.
    pub const REFUSED: Self = Self(5);
    /// A DNAME substitution would make the name too long (RFC 6672).
    pub const YXDOMAIN: Self = Self(6);
    /// The server does not support the query's EDNS version (RFC 6891).
    pub const BADVERS: Self = Self(16);
    /// The server wants a valid DNS cookie before it answers (RFC 7873).
    pub const BADCOOKIE: Self = Self(23);

    /// Returns whether the code is a statement about the name rather than a failure of the server.
    pub fn is_answer(self) -> bool {
        matches!(self, Self::NOERROR | Self::NXDOMAIN | Self::YXDOMAIN)
    }
}

impl fmt::Display for Rcode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&iana::OptRcode::masked_from_int(self.0).to_string())
    }
}

/// The header's flags and opcode: its second 16-bit word, without the response code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub u16);

impl Flags {
    /// No flag set.
    pub const NONE: Self = Self(0);
    /// The message is a response.
    pub const QR: Self = Self(0x8000);
    /// The mask of the opcode field, which is zero in a standard query.
    pub const OPCODE: Self = Self(0x7800);
    /// Authoritative Answer: the server is an authority for the name.
    pub const AA: Self = Self(0x0400);
    /// Truncated: the full response did not fit.
    pub const TC: Self = Self(0x0200);
    /// Recursion Desired: the client asks the server to resolve the name fully.
    pub const RD: Self = Self(0x0100);
    /// Recursion Available: the server offers recursion.
    pub const RA: Self = Self(0x0080);
    /// Authentic Data: DNSSEC validated the response (RFC 4035 §3.2.3).
    pub const AD: Self = Self(0x0020);
    /// Checking Disabled: the client accepts data that was not validated (RFC 4035 §3.2.2).
    pub const CD: Self = Self(0x0010);

    /// Returns whether any of `flags` is set.
    pub fn has(self, flags: Self) -> bool {
        self & flags != Self::NONE
    }

    /// Returns these flags if `condition` is true, and [`Flags::NONE`] otherwise.
    pub fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::NONE }
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitAnd for Flags {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}
