//! The content of `cache.bin`, inside its [envelope](super::envelope). Numbers are big-endian.
//!
//! ```text
//! each answer:  age: u32  DO: u8  CD: u8  length: u32  a DNS reply
//! ```

use std::io::{self, BufRead, Read, Seek, Write};
use std::sync::Arc;

use odoh_wire::{Answer, MAX_MESSAGE_SIZE, Message};

use super::envelope::{FileKind, Header, LoadError, field};
use crate::answer::upstream::Lookup;
use crate::cache::memory::Entry;
use crate::clock::Timestamp;

pub(crate) const FILE: FileKind = FileKind { name: "cache.bin", magic: *b"ODOHCACH", version: 1 };

/// The largest DNS message, plus room for its OPT record.
const MAX_REPLY_BYTES: usize = MAX_MESSAGE_SIZE + 1_024;

/// Writes a cache file with the entries that are fresh or may still be served stale.
pub(crate) fn write(
    out: &mut dyn Write,
    header: Header,
    now: Timestamp,
    entries: impl Iterator<Item = (Lookup, Arc<Entry>)>,
) -> io::Result<()> {
    FILE.write(out, header, |out| {
        for (lookup, entry) in entries.filter(|(_, entry)| entry.freshness(now).is_some()) {
            let reply = entry.answer.to_reply(&lookup.question);
            // Round the age up, so that a restart never extends a TTL.
            out.write_all(&entry.age(now).saturating_add(1).to_be_bytes())?;
            out.write_all(&[lookup.dnssec_ok.into(), lookup.checking_disabled.into()])?;
            out.write_all(&(reply.len() as u32).to_be_bytes())?;
            out.write_all(&reply)?;
        }
        Ok(())
    })
}

/// Verifies the checksum, then passes each usable answer to `take`, and returns their number.
/// `header` holds the current settings and time, which are compared with the file's.
pub(crate) fn read(
    file: impl Read + Seek,
    header: Header,
    now: Timestamp,
    mut take: impl FnMut(Lookup, Entry),
) -> Result<usize, LoadError> {
    let (mut input, downtime) = FILE.open(file, header)?;
    let mut count = 0;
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

fn read_answer(input: &mut impl Read) -> Result<(Lookup, Answer), LoadError> {
    let [dnssec_ok, checking_disabled] = field(input)?.map(|flag| flag != 0);
    let length = u32::from_be_bytes(field(input)?) as usize;
    if length > MAX_REPLY_BYTES {
        return Err(LoadError::Damaged);
    }
    let mut reply = vec![0; length];
    input.read_exact(&mut reply)?;
    let reply = Message::decode(&reply).map_err(|_| LoadError::Damaged)?;
    let question = reply.question.clone().ok_or(LoadError::Damaged)?;
    Ok((Lookup { question, dnssec_ok, checking_disabled }, Answer::from_reply(reply)))
}

#[cfg(test)]
mod tests {
    use odoh_testnet::{question, records};

    use super::*;
    use crate::cache::memory::Freshness;

    /// One answer with a TTL of 300, saved when it was 10 s old.
    const VERSION_1: &[u8] = include_bytes!("../../../tests/state-v1/cache.bin");
    const SAVED: Header = Header { settings_checksum: 7, time: 1_800_000_000 };

    fn answer() -> (Lookup, Entry) {
        let lookup =
            Lookup { question: question("a.example"), dnssec_ok: true, checking_disabled: false };
        let answer = Answer {
            authentic: true,
            records: records("a.example. 300 A 192.0.2.1"),
            ..Answer::default()
        };
        let entry = Entry::new(&lookup, &answer, Timestamp::now());
        (lookup, entry)
    }

    /// Describes the sample's answers when it is loaded `downtime` seconds after it was saved.
    fn after(downtime: i64) -> Result<Vec<String>, LoadError> {
        let header = Header { time: SAVED.time.strict_add_signed(downtime), ..SAVED };
        let (lookup, original) = answer();
        let now = Timestamp::now();
        let mut found = Vec::new();
        read(io::Cursor::new(VERSION_1), header, now, |key, entry| {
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
        assert!(matches!(after(-1), Err(LoadError::FromTheFuture)));
    }

    #[test]
    fn version_1_is_what_is_written() {
        let now = Timestamp::now();
        let (lookup, entry) = answer();
        let mut file = Vec::new();
        write(&mut file, SAVED, now, [(lookup, entry.aged_by(10).into())].into_iter()).unwrap();
        assert_eq!(file, VERSION_1);
    }
}
