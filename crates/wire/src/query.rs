//! The server's side of an exchange: decoding a query and building replies to it.

use crate::encode::header;
use crate::size::HEADER_SIZE;
use crate::{
    EDNS_UDP_SIZE, Edns, EncodedAnswer, ErrorCode, ExtendedError, Flags, Message, Question, Rcode,
    Subnet,
};

/// The UDP message size that every DNS implementation accepts (RFC 1035 §4.2.1).
const CLASSIC_UDP_SIZE: u16 = 512;

/// Padded replies are a multiple of this many bytes (RFC 8467 §4.1).
pub const REPLY_BLOCK: usize = 468;

/// The flags that a reply copies from its query.
const ECHOED_FLAGS: Flags = Flags(Flags::OPCODE.0 | Flags::RD.0 | Flags::CD.0);

/// The size of the type and class fields that follow a question's name.
const TYPE_AND_CLASS_SIZE: usize = 4;

/// A well-formed standard query, reduced to what a server needs to answer it. All other records and
/// options that the client sent are discarded.
#[derive(Clone)]
pub struct Query {
    /// The question, with its name in lower case.
    pub question: Question,
    id: u16,
    flags: Flags,
    /// The question section as it was sent, so that replies keep the client's letter case.
    question_bytes: Box<[u8]>,
    edns: Option<ClientEdns>,
    pads_replies: bool,
    subnet: Option<Subnet>,
    /// The number of leading bits of `subnet` that the answer depends on, once it is known.
    scope: Option<u8>,
}

/// The fields of a query's OPT record that affect the reply.
#[derive(Clone, Copy)]
struct ClientEdns {
    udp_size: u16,
    dnssec_ok: bool,
}

/// What a server should do with a packet that is not an acceptable query.
#[derive(Debug, PartialEq, Eq)]
pub enum Rejected {
    /// Send nothing. The packet is a reply or is shorter than a header, and answering it could
    /// start a loop between servers.
    Ignore,
    /// Send this encoded error reply.
    Reply(Vec<u8>),
}

impl Query {
    /// Decodes a query that arrived over an unencrypted transport. Replies are not padded.
    pub fn decode(packet: &[u8]) -> Result<Self, Rejected> {
        Self::read(packet, false)
    }

    /// Decodes a query that arrived over an encrypted transport. If the query uses EDNS, replies
    /// are padded to a multiple of [`REPLY_BLOCK`].
    pub fn decode_encrypted(packet: &[u8]) -> Result<Self, Rejected> {
        Self::read(packet, true)
    }

    fn read(packet: &[u8], pads_replies: bool) -> Result<Self, Rejected> {
        let &[i0, i1, f0, f1, ..] = packet.first_chunk::<HEADER_SIZE>().ok_or(Rejected::Ignore)?;
        let id = u16::from_be_bytes([i0, i1]);
        let flags = Flags(u16::from_be_bytes([f0, f1]));
        if flags.has(Flags::QR) {
            return Err(Rejected::Ignore);
        }
        let reject = |rcode, mut edns: Option<Edns>| {
            if pads_replies {
                edns = edns.map(|edns| edns.padded(HEADER_SIZE, REPLY_BLOCK));
            }
            let flags = Flags::QR | Flags::RA | (flags & ECHOED_FLAGS);
            let reply = Message { id, flags, rcode, edns, ..Message::default() };
            Rejected::Reply(reply.encode(CLASSIC_UDP_SIZE.into()))
        };
        // A decoding error is handled later, so that an unsupported opcode gets NOTIMP even if the
        // rest of its message is malformed.
        let message = Message::decode(packet);
        let edns = message.as_ref().ok().and_then(|message| message.edns.as_ref());
        let subnet = edns.and_then(Edns::subnet);
        let version = edns.map(|edns| edns.version);
        let edns =
            edns.map(|edns| ClientEdns { udp_size: edns.udp_size, dnssec_ok: edns.dnssec_ok });
        let our_edns = edns.map(|edns| Edns::new(edns.dnssec_ok));
        if flags.has(Flags::OPCODE) {
            let reason = ErrorCode::NOT_SUPPORTED.because("only standard queries are answered");
            return Err(reject(Rcode::NOTIMP, our_edns.map(|edns| edns.with_error(Some(&reason)))));
        }
        let Some(question) = message.ok().and_then(|message| message.question) else {
            return Err(reject(Rcode::FORMERR, our_edns));
        };
        let Some(question_bytes) = question_section(packet, &question) else {
            return Err(reject(Rcode::FORMERR, our_edns));
        };
        let question_bytes = question_bytes.into();
        let query =
            Self { question, id, flags, question_bytes, edns, pads_replies, subnet, scope: None };
        match version {
            Some(1..) => Err(Rejected::Reply(query.error(Rcode::BADVERS, None))),
            _ => Ok(query),
        }
    }

    /// Returns whether the client set the DO bit to ask for DNSSEC records.
    pub fn dnssec_ok(&self) -> bool {
        self.edns.is_some_and(|edns| edns.dnssec_ok)
    }

    /// Returns whether the client set the CD flag to accept data that was not validated.
    pub fn checking_disabled(&self) -> bool {
        self.flags.has(Flags::CD)
    }

    /// Returns the query's EDNS Client Subnet option, if it has a valid one.
    pub fn subnet(&self) -> Option<Subnet> {
        self.subnet
    }

    /// Makes replies echo the client's subnet with a scope of `bits`, so that a downstream cache
    /// does not serve them to other networks.
    pub fn set_scope(&mut self, bits: u8) {
        self.scope = Some(bits);
    }

    /// Returns the size of the largest reply that may be sent over UDP.
    pub fn udp_limit(&self) -> usize {
        match self.edns {
            Some(edns) => edns.udp_size.clamp(CLASSIC_UDP_SIZE, EDNS_UDP_SIZE).into(),
            None => CLASSIC_UDP_SIZE.into(),
        }
    }

    /// Returns whether a reply with all records of `answer` fits in `limit` bytes.
    pub fn has_room_for(&self, answer: &EncodedAnswer, limit: usize) -> bool {
        self.size_of(answer, self.opt(None).as_ref()) <= limit
    }

    /// Encodes a reply with no records. `reason` is included only if the query uses EDNS.
    pub fn error(&self, rcode: Rcode, reason: Option<&ExtendedError>) -> Vec<u8> {
        self.assemble(Flags::NONE, rcode, [0, 0], &[], self.opt(reason))
    }

    /// Encodes a reply of at most `limit` bytes, with each TTL passed through `age`. If the records
    /// do not fit, all are left out and TC is set.
    pub fn reply(&self, answer: &EncodedAnswer, age: impl Fn(u32) -> u32, limit: usize) -> Vec<u8> {
        let start = HEADER_SIZE + self.question_bytes.len();
        let fits = |opt: &Option<Edns>| self.size_of(answer, opt.as_ref()) <= limit;
        let mut opt = self.opt(answer.error.as_ref());
        if !fits(&opt) {
            // Drop the Extended DNS Error before dropping any record (RFC 8914 §3).
            opt = self.opt(None);
        }
        if !fits(&opt) {
            return self.assemble(Flags::TC, answer.rcode, [0, 0], &[], opt);
        }
        // Only a client that set DO or AD gets the AD flag (RFC 6840 §5.8).
        let understands_ad = self.dnssec_ok() || self.flags.has(Flags::AD);
        let flags = Flags::AD.when(answer.authentic && understands_ad);
        let mut reply = self.assemble(flags, answer.rcode, answer.counts, &answer.records, opt);
        for &offset in &answer.ttl_offsets {
            if let Some(ttl) = reply[start + usize::from(offset)..].first_chunk_mut() {
                *ttl = age(u32::from_be_bytes(*ttl)).to_be_bytes();
            }
        }
        reply
    }

    /// Returns the OPT record for a reply, or `None` if the query had none.
    fn opt(&self, reason: Option<&ExtendedError>) -> Option<Edns> {
        let mut opt = Edns::new(self.edns?.dnssec_ok);
        if let Some(scope) = self.scope {
            opt = opt.with_subnet(self.subnet, scope);
        }
        Some(opt.with_error(reason))
    }

    /// Returns the size of a reply before padding.
    fn size_of(&self, answer: &EncodedAnswer, opt: Option<&Edns>) -> usize {
        HEADER_SIZE + self.question_bytes.len() + answer.records.len() + opt.map_or(0, Edns::size)
    }

    /// Joins the header, the question, the encoded records and the OPT record into a reply.
    fn assemble(
        &self,
        flags: Flags,
        rcode: Rcode,
        [answer, authority]: [u16; 2],
        records: &[u8],
        mut opt: Option<Edns>,
    ) -> Vec<u8> {
        if self.pads_replies {
            let size_without_opt = HEADER_SIZE + self.question_bytes.len() + records.len();
            opt = opt.map(|opt| opt.padded(size_without_opt, REPLY_BLOCK));
        }
        let opt = opt.map(|opt| opt.encode(rcode)).unwrap_or_default();
        let flags = flags | Flags::QR | Flags::RA | (self.flags & ECHOED_FLAGS);
        let counts = [1, answer, authority, self.edns.is_some().into()];
        [&header(self.id, flags, rcode, counts)[..], &self.question_bytes, records, &opt].concat()
    }
}

/// Returns the question section of `packet`, or `None` if its name is compressed. A pointer there
/// refers to the header, so it would mean another name in the reply.
fn question_section<'a>(packet: &'a [u8], question: &Question) -> Option<&'a [u8]> {
    let name = question.name.wire();
    let section = packet.get(HEADER_SIZE..HEADER_SIZE + name.len() + TYPE_AND_CLASS_SIZE)?;
    section[..name.len()].eq_ignore_ascii_case(name).then_some(section)
}
