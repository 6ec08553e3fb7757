//! Reading files with a size limit.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use odoh_formats::text;
use zeroize::Zeroizing;

use super::landlock;

/// The size limit for configurations, root hints, trust anchors and certificates. It is far above
/// any real file of these kinds, and makes a path such as `/dev/zero` end in an error.
pub(crate) const SMALL_FILE_BYTES: u64 = 4 << 20;

/// Reads a file into a buffer that is wiped on drop. A file of more than `limit` bytes is an error.
pub fn read_bounded(path: &Path, limit: u64) -> io::Result<Zeroizing<Vec<u8>>> {
    let too_large = || {
        io::Error::new(
            io::ErrorKind::FileTooLarge,
            format!("larger than the limit of {} MiB", limit >> 20),
        )
    };
    let file = File::open(path).map_err(landlock::add_hint)?;
    let length = file.metadata()?.len();
    if length > limit {
        return Err(too_large());
    }
    // Allocate once: a buffer that grows would leave unwiped copies of a secret behind.
    let mut bytes = Zeroizing::new(Vec::with_capacity(length as usize + 1));
    // The length in the metadata is zero for devices and pipes, so the read has its own limit.
    if file.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        Err(too_large())
    } else {
        Ok(bytes)
    }
}

pub(crate) fn read_text(path: &Path, limit: u64) -> io::Result<String> {
    read_bounded(path, limit).map(|bytes| text::decode(&bytes))
}

/// Reads a file of at most 4 MiB, such as a key or a signed server list.
pub fn read_small(path: &Path) -> io::Result<Zeroizing<Vec<u8>>> {
    read_bounded(path, SMALL_FILE_BYTES)
}

/// Reads a text file of at most 4 MiB, and detects its character encoding.
pub fn read_small_text(path: &Path) -> io::Result<Zeroizing<String>> {
    read_text(path, SMALL_FILE_BYTES).map(Zeroizing::new)
}
