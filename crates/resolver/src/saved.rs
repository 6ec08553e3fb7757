//! Saves and restores what the resolver needs to reach and validate known zones at once: their
//! delegations, their keys, and their servers' addresses and distances.
//!
//! Each line is one [`Entry`] in JSON. The caller supplies the file, with its version and checksum.
//! Cookies and anything that counts against a server are left out, so a restart gives a fresh start.

use std::io::{self, BufRead, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use data_encoding::BASE64;
use odoh_wire::{Name, Rdata};
use serde::{Deserialize, Serialize};

use crate::AnchorState;
use crate::iterator::IterativeResolver;
use crate::lookup::Unsupported;
use crate::validator::Validator;

/// The longest line that is read. It holds the largest DNSKEY RRset in Base64.
const MAX_LINE_BYTES: u64 = 256 << 10;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Entry {
    /// The trust anchors from which the zones that follow were validated.
    Anchors(AnchorState),
    Zone(Expiring<SavedZone>),
    Servers(Expiring<SavedServers>),
}

/// A cache entry with the seconds that it had left when it was saved.
#[derive(Serialize, Deserialize)]
pub(crate) struct Expiring<T> {
    pub(crate) ttl: u32,
    #[serde(flatten)]
    pub(crate) value: T,
}

/// A zone's validated security status.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum SavedZone {
    Secure { zone: Name, keys: Vec<SavedKey> },
    Insecure { zone: Name, unsupported: Option<Unsupported> },
}

/// The data of a DNSKEY record, which is saved in Base64.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct SavedKey(pub(crate) Rdata);

/// What the iterator knows about reaching name servers.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum SavedServers {
    Delegation { zone: Name, has_ds: bool, servers: Vec<(Name, Vec<IpAddr>)> },
    Addresses { server: Name, rtype: u16, addresses: Vec<IpAddr> },
    Distance { address: SocketAddr, microseconds: u32 },
}

impl From<SavedKey> for String {
    fn from(SavedKey(data): SavedKey) -> Self {
        BASE64.encode(&data)
    }
}

impl TryFrom<String> for SavedKey {
    type Error = data_encoding::DecodeError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Ok(Self(BASE64.decode(text.as_bytes())?.into()))
    }
}

impl<T> Expiring<T> {
    /// Returns the entry as it is after `downtime`, unless it has expired.
    fn after(self, downtime: Duration) -> Option<Self> {
        // Round the downtime up, so that a restart never extends a TTL.
        let ttl = u64::from(self.ttl).checked_sub(downtime.as_secs().checked_add(1)?)?;
        (ttl > 0).then_some(Self { ttl: ttl as u32, ..self })
    }
}

pub(crate) fn write(
    out: &mut dyn Write,
    iterator: &IterativeResolver,
    validator: &Validator,
) -> io::Result<()> {
    let anchors = [Entry::Anchors(validator.anchors().state())].into_iter();
    let zones = validator.saved_zones().map(Entry::Zone);
    for entry in anchors.chain(zones).chain(iterator.saved().map(Entry::Servers)) {
        let mut line = serde_json::to_vec(&entry)?;
        line.push(b'\n');
        out.write_all(&line)?;
    }
    Ok(())
}

/// Restores the entries that are still valid, and returns their number.
pub(crate) fn read(
    input: &mut dyn BufRead,
    downtime: Duration,
    iterator: &IterativeResolver,
    validator: &Validator,
) -> io::Result<usize> {
    let mut has_same_anchors = false;
    let mut restored = 0;
    let mut line = Vec::new();
    while input.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 {
        // An entry that cannot be read is skipped, and fetched again when it is needed.
        let outcome = match serde_json::from_slice(&line) {
            Ok(Entry::Anchors(saved)) => {
                has_same_anchors = saved == validator.anchors().state();
                None
            }
            Ok(Entry::Zone(zone)) if has_same_anchors => {
                zone.after(downtime).map(|zone| validator.restore_zone(zone))
            }
            Ok(Entry::Servers(servers)) => {
                servers.after(downtime).map(|servers| iterator.restore(servers))
            }
            Ok(Entry::Zone(_)) | Err(_) => None,
        };
        restored += usize::from(outcome.is_some());
        line.clear();
    }
    Ok(restored)
}
