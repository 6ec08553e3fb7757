//! `cache.bin`. Numbers are big-endian. Every version starts and ends as this one does.
//!
//! ```text
//! "ODOHCACH"  version: u32  provenance: u32  saved at: u64
//! each answer:  age: u32  DO: u8  CD: u8  length: u32  a DNS reply
//! a CRC-32 of all before it: u32
//! ```

use std::io::{self, BufRead, BufReader, Read, Seek, Write};
use std::sync::Arc;

use flate2::{CrcReader, CrcWriter};
use odoh_wire::{Answer, MAX_MESSAGE_SIZE, Message};

use crate::answer::upstream::Lookup;
use crate::cache::memory::{Entry, Moment};

const MAGIC: [u8; 8] = *b"ODOHCACH";
const VERSION: u32 = 1;
pub(super) const STAMP_OFFSET: usize = MAGIC.len() + size_of_val(&VERSION);
const CHECKSUM_BYTES: u64 = 4;
/// The largest answer, and its OPT record.
const MAX_REPLY_BYTES: usize = MAX_MESSAGE_SIZE + 1_024;

#[derive(Clone, Copy)]
pub(super) struct Stamp {
    /// A checksum of the settings under which the answers were fetched.
    pub(super) provenance: u32,
    /// Seconds since 1970.
    pub(super) time: u64,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Unusable {
    #[error("it is damaged")]
    Damaged,
    #[error("it has format version {0}, from a newer release, and is left as it is")]
    TooNew(u32),
    #[error("it was saved under other settings")]
    OtherSettings,
    #[error("the clock has been set back since it was saved, so its answers' age is unknown")]
    FromTheFuture,
    #[error("{0}")]
    Io(io::Error),
}

impl From<io::Error> for Unusable {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Damaged } else { Self::Io(error) }
    }
}

pub(super) fn write(
    out: &mut dyn Write,
    (stamp, now): (Stamp, Moment),
    entries: impl Iterator<Item = (Lookup, Arc<Entry>)>,
) -> io::Result<()> {
    let mut out = CrcWriter::new(out);
    let (provenance, time) = (stamp.provenance.to_be_bytes(), stamp.time.to_be_bytes());
    out.write_all(&[&MAGIC[..], &VERSION.to_be_bytes(), &provenance, &time].concat())?;
    for (lookup, entry) in entries.filter(|(_, entry)| entry.freshness(now).is_some()) {
        let reply = entry.answer.to_reply(&lookup.question);
        // Rounded up, so that no restart gives an answer a second more.
        out.write_all(&entry.age(now).saturating_add(1).to_be_bytes())?;
        out.write_all(&[lookup.dnssec_ok.into(), lookup.checking_disabled.into()])?;
        out.write_all(&(reply.len() as u32).to_be_bytes())?;
        out.write_all(&reply)?;
    }
    let checksum = out.crc().sum();
    out.write_all(&checksum.to_be_bytes())
}

/// Hands each answer to `take`, but none before the whole file has been checked. Gives their number.
pub(super) fn read(
    file: impl Read + Seek,
    (stamp, now): (Stamp, Moment),
    mut take: impl FnMut(Lookup, Entry),
) -> Result<usize, Unusable> {
    let mut input = BufReader::new(checked(file)?);
    match (field(&mut input)?, u32::from_be_bytes(field(&mut input)?)) {
        (MAGIC, VERSION) => {}
        (MAGIC, newer @ VERSION..) => return Err(Unusable::TooNew(newer)),
        _ => return Err(Unusable::Damaged),
    }
    if u32::from_be_bytes(field(&mut input)?) != stamp.provenance {
        return Err(Unusable::OtherSettings);
    }
    let saved = u64::from_be_bytes(field(&mut input)?);
    let downtime = stamp.time.checked_sub(saved).ok_or(Unusable::FromTheFuture)?;
    let (downtime, mut count) = (u32::try_from(downtime).unwrap_or(u32::MAX), 0);
    while !input.fill_buf()?.is_empty() {
        let age = u32::from_be_bytes(field(&mut input)?).saturating_add(downtime);
        let (lookup, answer) = read_answer(&mut input)?;
        let entry = Entry::new(&lookup, &answer, now).aged_by(age);
        if entry.freshness(now).is_some() {
            take(lookup, entry);
            count += 1;
        }
    }
    Ok(count)
}

/// The file from its start and without its checksum, if that is right.
fn checked(mut file: impl Read + Seek) -> Result<impl Read, Unusable> {
    let length = file.seek(io::SeekFrom::End(0))?.saturating_sub(CHECKSUM_BYTES);
    file.rewind()?;
    let mut content = CrcReader::new((&mut file).take(length));
    io::copy(&mut content, &mut io::sink())?;
    if content.crc().sum() != u32::from_be_bytes(field(&mut file)?) {
        return Err(Unusable::Damaged);
    }
    file.rewind()?;
    Ok(file.take(length))
}

fn read_answer(input: &mut impl Read) -> Result<(Lookup, Answer), Unusable> {
    let [dnssec_ok, checking_disabled] = field(input)?.map(|flag| flag != 0);
    let length = u32::from_be_bytes(field(input)?) as usize;
    let mut reply =
        vec![0; Some(length).filter(|n| *n <= MAX_REPLY_BYTES).ok_or(Unusable::Damaged)?];
    input.read_exact(&mut reply)?;
    let reply = Message::decode(&reply).map_err(|_| Unusable::Damaged)?;
    let question = reply.question.clone().ok_or(Unusable::Damaged)?;
    Ok((Lookup { question, dnssec_ok, checking_disabled }, Answer::from_reply(reply)))
}

fn field<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

#[cfg(test)]
mod tests {
    use odoh_testnet::{question, records};

    use super::*;
    use crate::cache::memory::Freshness;

    /// One answer with a TTL of 300, saved when it was 10 s old.
    const VERSION_1: &[u8] = include_bytes!("../../../tests/state-v1/cache.bin");
    const SAVED: Stamp = Stamp { provenance: 7, time: 1_800_000_000 };

    fn answer() -> (Lookup, Entry) {
        let lookup =
            Lookup { question: question("a.example"), dnssec_ok: true, checking_disabled: false };
        let answer = Answer {
            authentic: true,
            records: records("a.example. 300 A 192.0.2.1"),
            ..Answer::default()
        };
        let entry = Entry::new(&lookup, &answer, Moment::now());
        (lookup, entry)
    }

    /// What the answer is good for, after so many seconds on disk.
    fn after(downtime: i64) -> Result<Vec<String>, Unusable> {
        let stamp = Stamp { time: SAVED.time.strict_add_signed(downtime), ..SAVED };
        let ((lookup, original), now, mut found) = (answer(), Moment::now(), Vec::new());
        read(io::Cursor::new(VERSION_1), (stamp, now), |key, entry| {
            let replies = [&entry, &original].map(|entry| entry.answer.to_reply(&lookup.question));
            assert!(key == lookup && replies[0] == replies[1]);
            found.push(match entry.freshness(now).unwrap() {
                Freshness::Fresh { age } => format!("{age} s old"),
                Freshness::Stale { .. } => "stale".into(),
            });
        })?;
        Ok(found)
    }

    #[test]
    fn version_1_opens_and_its_answers_have_aged() {
        assert_eq!(after(100).unwrap(), ["111 s old"]);
        assert_eq!(after(289).unwrap(), ["stale"]);
        assert_eq!(after(100_000).unwrap(), [""; 0]);
        assert!(matches!(after(-1), Err(Unusable::FromTheFuture)));
    }

    #[test]
    fn version_1_is_what_is_written() {
        let (now, (lookup, entry), mut file) = (Moment::now(), answer(), Vec::new());
        write(&mut file, (SAVED, now), [(lookup, entry.aged_by(10).into())].into_iter()).unwrap();
        assert_eq!(file, VERSION_1);
    }
}
