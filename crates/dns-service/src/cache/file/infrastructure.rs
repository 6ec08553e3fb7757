//! `resolver.bin`: a recursive resolver's delegations, keys and round-trip times, inside the
//! [envelope](super::envelope). The resolver defines the content.

use std::io::{self, Read, Seek, Write};
use std::time::Duration;

use odoh_resolver::Resolver;

use super::envelope::{FileKind, Header, LoadError};

pub(crate) const FILE: FileKind =
    FileKind { name: "resolver.bin", magic: *b"ODOHRSLV", version: 1 };

pub(crate) fn write(out: &mut dyn Write, header: Header, resolver: &Resolver) -> io::Result<()> {
    FILE.write(out, header, |out| resolver.save(out))
}

/// Verifies the file, restores its valid entries, and returns their number.
pub(crate) fn read(
    file: impl Read + Seek,
    header: Header,
    resolver: &Resolver,
) -> Result<usize, LoadError> {
    let (mut input, downtime) = FILE.open(file, header)?;
    Ok(resolver.restore(&mut input, Duration::from_secs(downtime.into()))?)
}

#[cfg(test)]
mod tests {
    use odoh_resolver::Settings;
    use odoh_testnet::{Internet, records};

    use super::*;

    /// Three validated zones, four delegations, a name server's address and four distances.
    const VERSION_1: &[u8] = include_bytes!("../../../tests/state-v1/resolver.bin");
    const SAVED: Header = Header { settings_checksum: 7, time: 1_800_000_000 };
    /// The trust anchor under which the sample was saved.
    const ANCHOR: &str =
        ". DS 32497 15 2 71C797828B7979110392B3AC05EAF8E90AB8943FC955AEF1973DBD4C3E908614";

    /// Loads the sample `downtime` seconds after it was saved. Returns the number of entries too.
    fn after(downtime: u64) -> (Resolver, usize) {
        let mut settings = Settings::default();
        settings.trust_anchors = records(ANCHOR);
        let net = Internet::new();
        let resolver = Resolver::new(&settings, net.clone(), net);
        let header = Header { time: SAVED.time + downtime, ..SAVED };
        let count = read(io::Cursor::new(VERSION_1), header, &resolver).unwrap();
        (resolver, count)
    }

    /// Returns a file's entries in a fixed order, with `age` added to each TTL.
    fn entries(file: &[u8], age: u64) -> Vec<String> {
        let (content, _) = FILE.open(io::Cursor::new(file), SAVED).unwrap();
        let entry = |line: io::Result<String>| {
            let mut entry: serde_json::Value = serde_json::from_str(&line.unwrap()).unwrap();
            for fields in entry.as_object_mut().unwrap().values_mut() {
                if let Some(ttl) = fields["ttl"].as_u64() {
                    fields["ttl"] = (ttl + age).into();
                }
            }
            entry.to_string()
        };
        let mut entries: Vec<_> = io::BufRead::lines(content).map(entry).collect();
        entries.sort();
        entries
    }

    #[tokio::test(start_paused = true)]
    async fn version_1_opens_whole_and_is_what_is_written() {
        let (resolver, _) = after(10);
        let mut file = Vec::new();
        write(&mut file, SAVED, &resolver).unwrap();
        assert_eq!(entries(&file, 10 + 1), entries(VERSION_1, 0));
    }

    #[tokio::test]
    async fn entries_expire_while_the_daemon_is_down() {
        let counts = [0, 60, 300, 3_600, 86_400].map(|downtime| after(downtime).1);
        assert_eq!(counts, [12, 11, 8, 4, 0]);
    }
}
