//! A resolver's answer to a question, independent of the client that asked.

use crate::encode::{Writer, header};
use crate::{
    Class, Edns, ExtendedError, Flags, MAX_MESSAGE_SIZE, Message, Name, Question, Rcode, Record,
    Rtype,
};

/// The result of resolving a question: a reply without the parts that depend on the client, such as
/// the ID and the EDNS options.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    /// The response code.
    pub rcode: Rcode,
    /// Whether DNSSEC validated the whole answer. This becomes the AD flag.
    pub authentic: bool,
    /// The answer section: any aliases, then the requested records.
    pub records: Vec<Record>,
    /// The authority section: the SOA record of a negative answer, and DNSSEC proofs.
    pub authority: Vec<Record>,
    /// The Extended DNS Error that explains the answer, if any.
    pub error: Option<ExtendedError>,
}

impl Answer {
    /// Creates an answer with a response code, its reason, and no records.
    pub fn error(rcode: Rcode, error: ExtendedError) -> Self {
        Self { rcode, error: Some(error), ..Self::default() }
    }

    /// Creates an answer from another resolver's reply. Only data records of class IN in the answer
    /// and authority sections are kept.
    pub fn from_reply(reply: Message) -> Self {
        let data = |mut records: Vec<Record>| {
            records.retain(|record| record.class == Class::IN && !record.rtype.is_meta());
            records
        };
        Self {
            rcode: reply.rcode,
            authentic: reply.flags.has(Flags::AD) && reply.rcode.is_answer(),
            records: data(reply.answer),
            authority: data(reply.authority),
            error: reply.edns.and_then(|edns| edns.extended_error()),
        }
    }

    /// Removes RRSIG, NSEC and NSEC3 records, unless they are the requested type (RFC 4035 §3.2.1).
    pub fn strip_dnssec(&mut self, asked: Rtype) {
        self.records.retain(|record| record.rtype == asked || !record.rtype.is_dnssec_proof());
        self.authority.retain(|record| !record.rtype.is_dnssec_proof());
    }

    /// Returns whether the answer is NXDOMAIN or has no record of the requested type.
    pub fn is_negative(&self, asked: Rtype) -> bool {
        let answers = |record: &Record| asked == Rtype::ANY || record.rtype == asked;
        self.rcode == Rcode::NXDOMAIN || !self.records.iter().any(answers)
    }

    /// Returns the names that the answer's aliases lead to.
    pub fn alias_targets(&self) -> impl Iterator<Item = Name> {
        let aliases = self.records.iter().filter(|record| record.rtype.is_alias());
        aliases.filter_map(|record| record.data.target(record.rtype))
    }

    /// Returns the number of seconds for which the answer may be cached. This is zero for an error,
    /// and for a negative answer without an SOA record (RFC 2308 §5).
    pub fn ttl(&self, asked: Rtype) -> u32 {
        let has_soa = self.authority.iter().any(|record| record.rtype == Rtype::SOA);
        if !self.rcode.is_answer() || (self.is_negative(asked) && !has_soa) {
            return 0;
        }
        self.records.iter().chain(&self.authority).map(|record| record.ttl).min().unwrap_or(0)
    }

    /// Clamps the TTL of every record to `bounds`.
    pub fn clamp_ttls(&mut self, bounds: TtlBounds) {
        for record in &mut self.records {
            record.ttl = bounds.positive(record.ttl);
        }
        for record in &mut self.authority {
            record.ttl = match record.rtype {
                // This TTL limits negative caching, as does the SOA's MINIMUM field (RFC 2308 §5).
                Rtype::SOA => bounds.negative(record.ttl.min(record.data.soa_minimum())),
                _ => bounds.positive(record.ttl),
            };
        }
    }

    /// Encodes the records as they follow `question` in a reply. Returns `None` if they exceed
    /// [`MAX_MESSAGE_SIZE`].
    pub fn encode(&self, question: &Question) -> Option<EncodedAnswer> {
        // The question is written first so that compression pointers can refer to its name.
        let mut writer = Writer::new(Some(question));
        let start = writer.bytes.len();
        for record in self.records.iter().chain(&self.authority) {
            writer.record(record);
            if writer.bytes.len() > MAX_MESSAGE_SIZE {
                return None;
            }
        }
        Some(EncodedAnswer {
            rcode: self.rcode,
            authentic: self.authentic,
            error: self.error.clone(),
            counts: [self.records.len() as u16, self.authority.len() as u16],
            records: writer.bytes[start..].into(),
            ttl_offsets: writer.ttl_offsets.iter().map(|offset| (offset - start) as u16).collect(),
        })
    }
}

/// An [`Answer`] in wire form. Replying with it takes only a copy and a patch of each TTL.
#[derive(Clone)]
pub struct EncodedAnswer {
    /// The response code.
    pub rcode: Rcode,
    /// Whether DNSSEC validated the whole answer.
    pub authentic: bool,
    /// The Extended DNS Error that explains the answer, if any.
    pub error: Option<ExtendedError>,
    /// The number of records in the answer and authority sections.
    pub(crate) counts: [u16; 2],
    /// Both sections. Their compression pointers assume that they follow the question.
    pub(crate) records: Box<[u8]>,
    /// The position of each TTL field in `records`.
    pub(crate) ttl_offsets: Box<[u16]>,
}

impl EncodedAnswer {
    /// Returns a reply from which [`Answer::from_reply`] recovers the answer. `question` must be
    /// the question that the answer was encoded for.
    pub fn to_reply(&self, question: &Question) -> Vec<u8> {
        let [answer, authority] = self.counts;
        let start = Writer::new(Some(question)).bytes;
        let flags = Flags::QR | Flags::AD.when(self.authentic);
        let header = header(0, flags, self.rcode, [1, answer, authority, 1]);
        let opt = Edns::new(false).with_error(self.error.as_ref()).encode(self.rcode);
        [&header, &start[header.len()..], &self.records, &opt].concat()
    }

    /// Returns the number of bytes that the encoded answer holds on the heap.
    pub fn footprint(&self) -> usize {
        let text = self.error.as_ref().map_or(0, |error| error.text.len());
        self.records.len() + size_of_val(&*self.ttl_offsets) + text
    }
}

/// Lower and upper limits for TTLs, in seconds. If they conflict, the upper limit wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TtlBounds {
    /// The lower limit for all TTLs.
    pub min: u32,
    /// The upper limit for all TTLs.
    pub max: u32,
    /// A further upper limit for the TTL of a negative answer.
    pub max_negative: u32,
}

impl Default for TtlBounds {
    /// Returns Unbound's defaults: a wrong record is cached for at most a day, and a negative
    /// answer for at most an hour.
    fn default() -> Self {
        Self { min: 0, max: 86_400, max_negative: 3_600 }
    }
}

impl TtlBounds {
    /// Returns `ttl` clamped to the limits for a record.
    pub fn positive(self, ttl: u32) -> u32 {
        ttl.max(self.min).min(self.max)
    }

    /// Returns `ttl` clamped to the limits for a negative answer.
    pub fn negative(self, ttl: u32) -> u32 {
        self.positive(ttl).min(self.max_negative)
    }
}
