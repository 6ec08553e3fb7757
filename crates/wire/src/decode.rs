//! Message decoding. The work is linear in the size of the message.

use crate::layout::{self, Field};
use crate::name::MAX_NAME_LENGTH;
use crate::size::HEADER_SIZE;
use crate::{Class, DecodeError, Edns, Flags, Message, Name, Question, Rcode, Record, Rtype};

/// The most compression pointers followed for one name, which stops pointer loops. It is twice the
/// number of labels in the longest name.
const MAX_POINTERS: usize = 256;

/// The index of the additional section among the three sections that hold records.
const ADDITIONAL_SECTION: usize = 2;

impl Message {
    /// Decodes a message. Bytes after the last record are ignored, because some servers send them.
    pub fn decode(packet: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader { packet, at: 0 };
        let (mut message, counts) = reader.head()?;
        let sections = [&mut message.answer, &mut message.authority, &mut message.additional];
        for (index, (section, count)) in sections.into_iter().zip(counts).enumerate() {
            for _ in 0..count {
                let record = reader.record()?;
                if record.rtype != Rtype::OPT {
                    section.push(record);
                } else if index == ADDITIONAL_SECTION && message.edns.is_none() {
                    let (edns, upper_rcode) = Edns::from_record(&record)?;
                    message.edns = Some(edns);
                    message.rcode.0 |= upper_rcode;
                } else {
                    return Err(DecodeError::BadOpt);
                }
            }
        }
        Ok(message)
    }

    /// Decodes only the header and the question, which are intact even in a truncated message.
    pub fn decode_head(packet: &[u8]) -> Result<Self, DecodeError> {
        Reader { packet, at: 0 }.head().map(|(message, _)| message)
    }

    /// Decodes a datagram that may be the reply to `query`. Returns `None` if it is not, and an
    /// error if it is the reply but is garbled.
    ///
    /// Of a truncated reply only the header is returned, with the query's question, because the
    /// packet may end within a record.
    pub fn decode_reply(packet: &[u8], query: &Self) -> Option<Result<Self, DecodeError>> {
        let mut reader = Reader { packet, at: 0 };
        let (header, [questions, answers, authorities, _]) = reader.header().ok()?;
        let question = reader.question(questions);
        // Some servers and middleboxes send a header without the question. It has no records that
        // could be forged, and it shows that waiting for another reply is pointless.
        let is_bare = match &question {
            Ok(None) => packet.len() == HEADER_SIZE || (answers == 0 && authorities == 0),
            Ok(Some(_)) => false,
            Err(error) => *error == DecodeError::Truncated,
        };
        let head = Self { question: question.ok().flatten(), ..header };
        if !(head.replies_to(query) || (is_bare && head.header_replies_to(query))) {
            return None;
        }
        if head.flags.has(Flags::TC) {
            return Some(Ok(Self { question: query.question.clone(), ..head }));
        }
        match Self::decode(packet) {
            Ok(reply) if reply.replies_to(query) => Some(Ok(reply)),
            Ok(_) if is_bare => Some(Err(DecodeError::Truncated)),
            Ok(_) => None,
            Err(error) => Some(Err(error)),
        }
    }
}

/// A cursor over a whole message, which compression pointers may refer back into.
struct Reader<'a> {
    packet: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [u8], DecodeError> {
        let bytes = self.packet.get(self.at..self.at + count).ok_or(DecodeError::Truncated)?;
        self.at += count;
        Ok(bytes)
    }

    fn u8(&mut self) -> Result<u8, DecodeError> {
        Ok(self.take(1)?[0])
    }

    fn u16(&mut self) -> Result<u16, DecodeError> {
        Ok(u16::from_be_bytes([self.u8()?, self.u8()?]))
    }

    /// Reads the header. Also returns the number of entries in each of the four sections.
    fn header(&mut self) -> Result<(Message, [u16; 4]), DecodeError> {
        let id = self.u16()?;
        let flags_and_rcode = self.u16()?;
        let counts = [self.u16()?, self.u16()?, self.u16()?, self.u16()?];
        let flags = Flags(flags_and_rcode & !0xf);
        let rcode = Rcode(flags_and_rcode & 0xf);
        Ok((Message { id, flags, rcode, ..Message::default() }, counts))
    }

    /// Reads a question section that has `count` entries.
    fn question(&mut self, count: u16) -> Result<Option<Question>, DecodeError> {
        match count {
            0 => Ok(None),
            1 => {
                let name = self.name()?;
                Ok(Some(Question { name, rtype: Rtype(self.u16()?), class: Class(self.u16()?) }))
            }
            _ => Err(DecodeError::SeveralQuestions),
        }
    }

    /// Reads the header and question. Also returns the record counts of the other three sections.
    fn head(&mut self) -> Result<(Message, [u16; 3]), DecodeError> {
        let (header, [questions, counts @ ..]) = self.header()?;
        Ok((Message { question: self.question(questions)?, ..header }, counts))
    }

    fn name(&mut self) -> Result<Name, DecodeError> {
        let mut buffer = [0; MAX_NAME_LENGTH];
        self.expand_name(&mut buffer).map(Name::from_checked)
    }

    /// Decompresses the name at the cursor into `buffer`, keeping its letter case.
    fn expand_name<'b>(&mut self, buffer: &'b mut [u8]) -> Result<&'b [u8], DecodeError> {
        let mut cursor = Reader { packet: self.packet, at: self.at };
        let mut length = 0;
        let mut pointers = 0;
        loop {
            let start = cursor.at;
            let first = cursor.u8()?;
            // The top two bits are 00 for a label and 11 for a pointer (RFC 1035 §4.1.4).
            let pointer_target = match first {
                0..0x40 => {
                    let end = length + 1 + usize::from(first);
                    let slot = buffer.get_mut(length..end).ok_or(DecodeError::BadName)?;
                    slot[0] = first;
                    slot[1..].copy_from_slice(cursor.take(first.into())?);
                    length = end;
                    None
                }
                0xc0.. => Some(usize::from(u16::from_be_bytes([first & 0x3f, cursor.u8()?]))),
                _ => return Err(DecodeError::BadName),
            };
            // The next field of the message starts after the name's first pointer.
            if pointers == 0 {
                self.at = cursor.at;
            }
            match pointer_target {
                None if first == 0 => return Ok(&buffer[..length]),
                None => {}
                // A pointer may only refer to an earlier position.
                Some(target) if target < start && pointers < MAX_POINTERS => {
                    cursor.at = target;
                    pointers += 1;
                }
                Some(_) => return Err(DecodeError::BadName),
            }
        }
    }

    fn record(&mut self) -> Result<Record, DecodeError> {
        let name = self.name()?;
        let rtype = Rtype(self.u16()?);
        let class = Class(self.u16()?);
        let ttl = u32::from(self.u16()?) << 16 | u32::from(self.u16()?);
        // A TTL with the top bit set counts as zero (RFC 2181 §8). An OPT record uses the field for
        // other data.
        let ttl = if ttl > i32::MAX as u32 && rtype != Rtype::OPT { 0 } else { ttl };
        let length = self.u16()?.into();
        let start = self.at;
        let raw = self.take(length)?;
        let data = match layout::of(rtype) {
            [Field::Rest] => raw.into(),
            // The known layouts apply only to class IN.
            _ if class != Class::IN => raw.into(),
            // Cutting the packet at the end of the data stops a name in it from running into the
            // next record.
            fields => Reader { packet: &self.packet[..self.at], at: start }
                .expand_fields(fields)
                .map_err(|_| DecodeError::BadRdata)?
                .into(),
        };
        Ok(Record { name, rtype, class, ttl, data })
    }

    /// Reads record data with the given layout up to the end of the packet, decompressing names.
    fn expand_fields(mut self, fields: &[Field]) -> Result<Vec<u8>, DecodeError> {
        let mut data = Vec::with_capacity(self.packet.len() - self.at);
        for field in fields {
            match *field {
                Field::Bytes(count) => data.extend(self.take(count)?),
                Field::Text => {
                    let length = self.u8()?;
                    data.push(length);
                    data.extend(self.take(length.into())?);
                }
                Field::Name => data.extend(self.expand_name(&mut [0; MAX_NAME_LENGTH])?),
                Field::Rest => data.extend(self.take(self.packet.len() - self.at)?),
            }
        }
        // Decompression can make the data too long for its 16-bit length field.
        if self.at != self.packet.len() || data.len() > u16::MAX.into() {
            return Err(DecodeError::BadRdata);
        }
        Ok(data)
    }
}
