//! The OPT record (RFC 6891) and Extended DNS Errors (RFC 8914).

use std::borrow::Cow;
use std::fmt;

use domain::base::iana::ExtendedErrorCode;

use crate::record::key_value_pairs;
use crate::{DecodeError, MAX_MESSAGE_SIZE, Rcode, Rdata, Record, Rtype, Subnet};

/// The largest UDP message that the suite advertises or sends. It fits IPv6's minimum MTU, so it is
/// never fragmented.
pub const EDNS_UDP_SIZE: u16 = 1232;

/// The size in bytes of the client cookie, with which every COOKIE option starts (RFC 7873 §4).
pub const CLIENT_COOKIE_SIZE: usize = 8;

/// The most options read from one OPT record. Real messages have a handful; the limit keeps a
/// message with thousands cheap to decode.
const MAX_OPTIONS: usize = 100;

/// The most bytes kept of a peer's error text, so that it leaves room for the answer in a 512-byte
/// reply.
const MAX_ERROR_TEXT: usize = 160;

const OPTION_SUBNET: u16 = 8;
const OPTION_COOKIE: u16 = 10;
const OPTION_KEEPALIVE: u16 = 11;
const OPTION_PADDING: u16 = 12;
const OPTION_EXTENDED_ERROR: u16 = 15;
/// The size of an option's code and length fields.
const OPTION_HEADER_SIZE: usize = 4;
/// The size of an OPT record without options.
const EMPTY_RECORD_SIZE: usize = 11;
/// The DO bit, in the OPT record's TTL field.
const DNSSEC_OK: u32 = 0x8000;

/// The contents of an OPT record (RFC 6891 §6.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Edns {
    /// The largest UDP message, in bytes, that the sender accepts.
    pub udp_size: u16,
    /// The EDNS version. Only version 0 is defined.
    pub version: u8,
    /// The DO bit: whether the sender wants DNSSEC records (RFC 3225).
    pub dnssec_ok: bool,
    /// The code and data of each option, in message order.
    pub options: Vec<(u16, Rdata)>,
}

impl Edns {
    /// Creates a record that advertises [`EDNS_UDP_SIZE`] and has no options.
    pub fn new(dnssec_ok: bool) -> Self {
        Self { udp_size: EDNS_UDP_SIZE, version: 0, dnssec_ok, options: Vec::new() }
    }

    /// Parses an OPT record. Also returns the upper bits of the response code, shifted into place.
    pub(crate) fn from_record(record: &Record) -> Result<(Self, u16), DecodeError> {
        let options = key_value_pairs(&record.data).take(MAX_OPTIONS);
        let options: Vec<(u16, Rdata)> = options.map(|(code, data)| (code, data.into())).collect();
        let used: usize = options.iter().map(|(_, data)| OPTION_HEADER_SIZE + data.len()).sum();
        // Leftover bytes mean a truncated option, unless reading stopped at the limit.
        let has_leftover = options.len() < MAX_OPTIONS && used != record.data.len();
        if !record.name.is_root() || has_leftover {
            return Err(DecodeError::BadOpt);
        }
        let [upper_rcode, version, ..] = record.ttl.to_be_bytes();
        let dnssec_ok = record.ttl & DNSSEC_OK != 0;
        let edns = Self { udp_size: record.class.0, version, dnssec_ok, options };
        Ok((edns, u16::from(upper_rcode) << 4))
    }

    /// Encodes the OPT record, which also carries the upper eight bits of `rcode`.
    pub(crate) fn encode(&self, rcode: Rcode) -> Vec<u8> {
        let flags = if self.dnssec_ok { DNSSEC_OK as u16 } else { 0 };
        let length = self.size() - EMPTY_RECORD_SIZE;
        let rcode_and_version = u16::from_be_bytes([(rcode.0 >> 4) as u8, self.version]);
        let mut out = Vec::with_capacity(self.size());
        // The owner is the root name.
        out.push(0);
        let fields = [Rtype::OPT.0, self.udp_size, rcode_and_version, flags, length as u16];
        out.extend(fields.into_iter().flat_map(u16::to_be_bytes));
        for (code, data) in &self.options {
            out.extend([*code, data.len() as u16].into_iter().flat_map(u16::to_be_bytes));
            out.extend(&**data);
        }
        out
    }

    /// Adds an Extended DNS Error option, if `error` is `Some`.
    pub fn with_error(mut self, error: Option<&ExtendedError>) -> Self {
        if let Some(error) = error {
            let data = [&error.code.0.to_be_bytes(), error.text.as_bytes()].concat();
            self.options.push((OPTION_EXTENDED_ERROR, data.into()));
        }
        self
    }

    /// Adds a Client Subnet option, if `subnet` is `Some`. `scope` is zero in a query. In a reply,
    /// it is the prefix length of the network for which the answer is valid.
    pub fn with_subnet(mut self, subnet: Option<Subnet>, scope: u8) -> Self {
        if let Some(subnet) = subnet {
            self.options.push((OPTION_SUBNET, subnet.encode(scope).into()));
        }
        self
    }

    /// Returns the Client Subnet option, or `None` if it is absent or malformed.
    pub fn subnet(&self) -> Option<Subnet> {
        Subnet::decode(self.option(OPTION_SUBNET)?)
    }

    /// Adds a COOKIE option (RFC 7873 §4): a client cookie, followed by any server cookie.
    pub fn with_cookie(mut self, cookie: Rdata) -> Self {
        self.options.push((OPTION_COOKIE, cookie));
        self
    }

    /// Returns the data of the COOKIE option, whatever its length.
    pub fn cookie(&self) -> Option<&Rdata> {
        self.option(OPTION_COOKIE)
    }

    /// Returns the data of the first option with this code.
    fn option(&self, wanted: u16) -> Option<&Rdata> {
        self.options.iter().find(|(code, _)| *code == wanted).map(|(_, data)| data)
    }

    /// Adds a Padding option (RFC 7830) that brings the message to a multiple of `block` bytes, or
    /// to [`MAX_MESSAGE_SIZE`] if that is smaller. `others` is the size of the message without this
    /// record.
    pub fn padded(mut self, others: usize, block: usize) -> Self {
        let unpadded = others + self.size() + OPTION_HEADER_SIZE;
        let wanted = unpadded.next_multiple_of(block.max(1)).min(MAX_MESSAGE_SIZE);
        // A message that has no room for even an empty option stays unpadded.
        if let Some(zeros) = wanted.checked_sub(unpadded) {
            self.options.push((OPTION_PADDING, vec![0; zeros].into()));
        }
        self
    }

    /// Returns the size of the encoded record in bytes.
    pub(crate) fn size(&self) -> usize {
        EMPTY_RECORD_SIZE
            + self.options.iter().map(|(_, data)| OPTION_HEADER_SIZE + data.len()).sum::<usize>()
    }

    /// Returns whether the record has the TCP keepalive option (RFC 7828), which is valid only over
    /// TCP and TLS.
    pub fn asks_keepalive(&self) -> bool {
        self.option(OPTION_KEEPALIVE).is_some()
    }

    /// Returns the first Extended DNS Error. Its text comes from the peer, so it is shortened and
    /// reduced to printable ASCII.
    pub fn extended_error(&self) -> Option<ExtendedError> {
        let (code, text) = self.option(OPTION_EXTENDED_ERROR)?.split_first_chunk()?;
        let printable = text.iter().filter(|byte| matches!(byte, b' '..=b'~'));
        let text: String = printable.take(MAX_ERROR_TEXT).map(|byte| char::from(*byte)).collect();
        Some(ErrorCode(u16::from_be_bytes(*code)).because(text))
    }
}

/// The INFO-CODE of an Extended DNS Error (RFC 8914 §4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ErrorCode(pub u16);

impl ErrorCode {
    /// No other code applies; the text gives the reason.
    pub const OTHER: Self = Self(0);
    /// The zone's keys use only unsupported algorithms.
    pub const UNSUPPORTED_ALGORITHM: Self = Self(1);
    /// The zone's DS records use only unsupported digest types.
    pub const UNSUPPORTED_DIGEST: Self = Self(2);
    /// The answer came from the cache after its TTL had expired.
    pub const STALE_ANSWER: Self = Self(3);
    /// DNSSEC validation failed.
    pub const BOGUS: Self = Self(6);
    /// No signature is currently valid, and at least one has expired.
    pub const SIGNATURE_EXPIRED: Self = Self(7);
    /// No signature is currently valid, and at least one is not valid yet.
    pub const SIGNATURE_NOT_YET_VALID: Self = Self(8);
    /// No DNSKEY record matches the parent zone's DS records.
    pub const DNSKEY_MISSING: Self = Self(9);
    /// A record set in a signed zone has no signatures.
    pub const RRSIGS_MISSING: Self = Self(10);
    /// A key that is needed for validation lacks the Zone Key flag.
    pub const NO_ZONE_KEY_BIT: Self = Self(11);
    /// A negative answer lacks its NSEC or NSEC3 proof.
    pub const NSEC_MISSING: Self = Self(12);
    /// The SERVFAIL came from the cache.
    pub const CACHED_ERROR: Self = Self(13);
    /// The operator's policy blocks the name.
    pub const BLOCKED: Self = Self(15);
    /// The client is not allowed to use this server.
    pub const PROHIBITED: Self = Self(18);
    /// The NXDOMAIN came from the cache after its TTL had expired.
    pub const STALE_NXDOMAIN: Self = Self(19);
    /// The requested operation is not supported.
    pub const NOT_SUPPORTED: Self = Self(21);
    /// None of the zone's name servers gave a usable reply.
    pub const NO_REACHABLE_AUTHORITY: Self = Self(22);
    /// Communication with another server failed.
    pub const NETWORK_ERROR: Self = Self(23);
    /// An NSEC3 record has more iterations than the validator accepts (RFC 9276).
    pub const UNSUPPORTED_NSEC3_ITERATIONS: Self = Self(27);
    /// The query's type may not be used in a question (RFC 9824).
    pub const INVALID_QUERY_TYPE: Self = Self(30);

    /// Creates an [`ExtendedError`] with this code and an explanatory text.
    pub fn because(self, text: impl Into<Cow<'static, str>>) -> ExtendedError {
        ExtendedError { code: self, text: text.into() }
    }

    /// Returns whether the code means that DNSSEC validation failed.
    pub fn is_bogus(self) -> bool {
        (Self::BOGUS.0..=Self::NSEC_MISSING.0).contains(&self.0)
    }
}

/// An Extended DNS Error (RFC 8914): the reason for a failure or an unusual answer.
#[derive(Clone, PartialEq, Eq)]
pub struct ExtendedError {
    /// The kind of error.
    pub code: ErrorCode,
    /// An explanation for people. It may be empty, and may contain the query name.
    pub text: Cow<'static, str>,
}

impl fmt::Display for ExtendedError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mnemonic = ExtendedErrorCode::from_int(self.code.0).to_mnemonic_str();
        write!(f, "EDE {} ({}): {}", self.code.0, mnemonic.unwrap_or("unassigned"), self.text)
    }
}

/// Omits the text, because other resolvers put the query name in it.
impl fmt::Debug for ExtendedError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ExtendedError").field("code", &self.code).finish_non_exhaustive()
    }
}
