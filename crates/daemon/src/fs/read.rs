//! Reading files, within bounds.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use odoh_formats::text;
use zeroize::Zeroizing;

/// For a configuration, hints, anchors or certificates: far above any real one, and a path such as
/// `/dev/zero` ends in an error.
pub(crate) const SMALL_FILE_BYTES: u64 = 4 << 20;

/// Reads a file of at most `limit` bytes.
pub fn read_bounded(path: &Path, limit: u64) -> io::Result<Zeroizing<Vec<u8>>> {
    let too_large = || {
        io::Error::new(
            io::ErrorKind::FileTooLarge,
            format!("larger than the limit of {} MiB", limit >> 20),
        )
    };
    let file = File::open(path).map_err(super::landlock::explain)?;
    let length =
        Some(file.metadata()?.len()).filter(|length| *length <= limit).ok_or_else(too_large)?;
    // With room for all of it, no copy of a secret is left behind as the buffer grows.
    let mut bytes = Zeroizing::new(Vec::with_capacity(length as usize + 1));
    if file.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        Err(too_large())
    } else {
        Ok(bytes)
    }
}

pub(crate) fn read_text(path: &Path, limit: u64) -> io::Result<String> {
    read_bounded(path, limit).map(|bytes| text::decode(&bytes))
}

/// Reads a file that should be small, such as a key or a signed list.
pub fn read_small(path: &Path) -> io::Result<Zeroizing<Vec<u8>>> {
    read_bounded(path, SMALL_FILE_BYTES)
}

/// Like [`read_small`], for text however it was saved.
pub fn read_small_text(path: &Path) -> io::Result<Zeroizing<String>> {
    read_text(path, SMALL_FILE_BYTES).map(Zeroizing::new)
}
