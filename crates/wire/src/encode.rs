//! Message encoding, with a bounded amount of work for name compression.

use crate::layout::{self, Field};
use crate::name::suffixes;
use crate::size::HEADER_SIZE;
use crate::{Class, Flags, Message, Question, Rcode, Record};

/// The most names remembered as targets for compression pointers. Each new name is compared with
/// all of them, so the limit keeps a huge record set from taking quadratic time.
const MAX_COMPRESSION_TARGETS: usize = 120;

/// The bytes reserved for a new message, so that most never have to be moved as they grow.
const TYPICAL_MESSAGE_SIZE: usize = 256;

/// The two bits that mark a compression pointer. The other 14 hold its offset.
const POINTER: u16 = 0xc000;

/// Encodes a header. `counts` holds the number of entries in each of the four sections.
pub(crate) fn header(id: u16, flags: Flags, rcode: Rcode, counts: [u16; 4]) -> [u8; HEADER_SIZE] {
    let mut header = [0; HEADER_SIZE];
    let words = [id, flags.0 | (rcode.0 & 0xf)].into_iter().chain(counts);
    let (slots, _) = header.as_chunks_mut();
    for (slot, word) in slots.iter_mut().zip(words) {
        *slot = word.to_be_bytes();
    }
    header
}

/// Builds a message. The header is left as zeros for the caller to fill in.
pub(crate) struct Writer<'a> {
    pub(crate) bytes: Vec<u8>,
    /// The position in `bytes` of each record's TTL field.
    pub(crate) ttl_offsets: Vec<usize>,
    /// The names that a compression pointer can refer to, each with its offset.
    targets: Vec<(&'a [u8], u16)>,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(question: Option<&'a Question>) -> Self {
        let mut bytes = Vec::with_capacity(TYPICAL_MESSAGE_SIZE);
        bytes.resize(HEADER_SIZE, 0);
        let mut writer = Self { bytes, ttl_offsets: Vec::new(), targets: Vec::new() };
        if let Some(question) = question {
            writer.name(question.name.wire());
            writer.words([question.rtype.0, question.class.0]);
        }
        writer
    }

    fn words<const N: usize>(&mut self, words: [u16; N]) {
        self.bytes.extend(words.into_iter().flat_map(u16::to_be_bytes));
    }

    /// Writes a name, replacing its longest known suffix with a pointer.
    fn name(&mut self, wire: &'a [u8]) {
        for suffix in suffixes(wire) {
            if let Some(&(_, offset)) = self.targets.iter().find(|(seen, _)| *seen == suffix) {
                return self.words([POINTER | offset]);
            }
            let offset = self.bytes.len();
            if self.targets.len() < MAX_COMPRESSION_TARGETS && offset <= usize::from(!POINTER) {
                self.targets.push((suffix, offset as u16));
            }
            self.bytes.extend(&suffix[..=suffix[0].into()]);
        }
        self.bytes.push(0);
    }

    pub(crate) fn record(&mut self, record: &'a Record) {
        self.name(record.name.wire());
        self.words([record.rtype.0, record.class.0]);
        self.ttl_offsets.push(self.bytes.len());
        self.bytes.extend(record.ttl.to_be_bytes());
        // A placeholder for the data length, which is known only after compression.
        self.words([0]);
        let start = self.bytes.len();
        // The known layouts apply only to class IN.
        let may_compress = record.class == Class::IN && layout::may_compress(record.rtype);
        for (field, bytes) in layout::split(record.rtype, &record.data) {
            match field {
                Field::Name if may_compress => self.name(bytes),
                _ => self.bytes.extend(bytes),
            }
        }
        let length = (self.bytes.len() - start) as u16;
        self.bytes[start - 2..start].copy_from_slice(&length.to_be_bytes());
    }
}

impl Message {
    /// Encodes the message in at most `limit` bytes, which must be from 512 to 65535. If the
    /// records do not fit, all are left out and TC is set.
    pub fn encode(&self, limit: usize) -> Vec<u8> {
        let opt = self.edns.as_ref().map(|edns| edns.encode(self.rcode)).unwrap_or_default();
        let mut writer = Writer::new(self.question.as_ref());
        let question_end = writer.bytes.len();
        let mut sections = [&self.answer[..], &self.authority, &self.additional];
        let mut fits = true;
        for record in sections.into_iter().flatten() {
            writer.record(record);
            if writer.bytes.len() + opt.len() > limit {
                fits = false;
                break;
            }
        }
        let mut bytes = writer.bytes;
        if !fits {
            bytes.truncate(question_end);
            sections = [&[]; 3];
        }
        let [answer, authority, additional] = sections.map(|section| section.len() as u16);
        let additional = additional + u16::from(self.edns.is_some());
        let counts = [self.question.is_some().into(), answer, authority, additional];
        let flags = self.flags | Flags::TC.when(!fits);
        bytes[..HEADER_SIZE].copy_from_slice(&header(self.id, flags, self.rcode, counts));
        bytes.extend(opt);
        bytes
    }
}
