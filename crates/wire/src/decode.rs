//! Reading messages, in work that is linear in their size.

use crate::layout::{self, Field};
use crate::name::MAX_NAME_LENGTH;
use crate::{Class, Edns, Flags, Message, Name, Question, Rcode, Record, Rtype};

/// Compression pointers followed for one name: twice the most labels that a name can have.
const MAX_POINTERS: usize = 256;

/// The peer sent something that is not a DNS message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    #[error("the message ends inside a field")]
    Truncated,
    #[error("a name is too long, or badly compressed")]
    BadName,
    #[error("a record's data does not fit its type")]
    BadRdata,
    #[error("the OPT record is malformed, misplaced or repeated")]
    BadOpt,
    #[error("there is more than one question")]
    SeveralQuestions,
}

impl Message {
    /// Bytes after the last record are ignored, as some servers send them.
    pub fn decode(packet: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader { packet, at: 0 };
        let (mut message, counts) = reader.head()?;
        let sections = [&mut message.answer, &mut message.authority, &mut message.additional];
        for (index, (section, count)) in sections.into_iter().zip(counts).enumerate() {
            for _ in 0..count {
                let record = reader.record()?;
                if record.rtype != Rtype::OPT {
                    section.push(record);
                } else if index == 2 && message.edns.is_none() {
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

    /// Reads only the header and question, which survive truncation.
    pub fn decode_head(packet: &[u8]) -> Result<Self, DecodeError> {
        Reader { packet, at: 0 }.head().map(|(message, _)| message)
    }
}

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

    fn head(&mut self) -> Result<(Message, [u16; 3]), DecodeError> {
        let (id, word, questions) = (self.u16()?, self.u16()?, self.u16()?);
        let counts = [self.u16()?, self.u16()?, self.u16()?];
        let question = match questions {
            0 => None,
            1 => {
                let name = self.name()?;
                Some(Question { name, rtype: Rtype(self.u16()?), class: Class(self.u16()?) })
            }
            _ => return Err(DecodeError::SeveralQuestions),
        };
        let (flags, rcode) = (Flags(word & !0xf), Rcode(word & 0xf));
        Ok((Message { id, flags, rcode, question, ..Message::default() }, counts))
    }

    fn name(&mut self) -> Result<Name, DecodeError> {
        let mut buffer = [0; MAX_NAME_LENGTH];
        self.expand_name(&mut buffer).map(Name::from_checked)
    }

    fn expand_name<'b>(&mut self, buffer: &'b mut [u8]) -> Result<&'b [u8], DecodeError> {
        let mut cursor = Reader { packet: self.packet, at: self.at };
        let (mut length, mut pointers) = (0, 0);
        loop {
            let (start, first) = (cursor.at, cursor.u8()?);
            let target = match first {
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
            if pointers == 0 {
                self.at = cursor.at;
            }
            match target {
                None if first == 0 => return Ok(&buffer[..length]),
                None => {}
                Some(target) if target < start && pointers < MAX_POINTERS => {
                    (cursor.at, pointers) = (target, pointers + 1);
                }
                Some(_) => return Err(DecodeError::BadName),
            }
        }
    }

    fn record(&mut self) -> Result<Record, DecodeError> {
        let (name, rtype, class) = (self.name()?, Rtype(self.u16()?), Class(self.u16()?));
        let ttl = u32::from(self.u16()?) << 16 | u32::from(self.u16()?);
        // RFC 2181 §8. In an OPT record the field is no TTL.
        let ttl = if ttl > i32::MAX as u32 && rtype != Rtype::OPT { 0 } else { ttl };
        let length = self.u16()?.into();
        let (start, raw) = (self.at, self.take(length)?);
        let data = match layout::of(rtype) {
            [Field::Rest] => raw.into(),
            _ if class != Class::IN => raw.into(),
            // The shortened packet keeps an inner name from running into the next record.
            fields => Reader { packet: &self.packet[..self.at], at: start }
                .expand_fields(fields)
                .map_err(|_| DecodeError::BadRdata)?
                .into(),
        };
        Ok(Record { name, rtype, class, ttl, data })
    }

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
        let fits = self.at == self.packet.len() && data.len() <= u16::MAX.into();
        fits.then_some(data).ok_or(DecodeError::BadRdata)
    }
}
