//! `resolver.bin`: a recursive resolver's delegations, keys and round-trip times, inside the
//! [envelope](super::envelope). The resolver defines the content.

use std::io::{self, Read, Seek, Write};
use std::time::Duration;

use odoh_resolver::Resolver;

use super::envelope::{FileKind, Header, LoadError};

pub(super) const FILE: FileKind =
    FileKind { name: "resolver.bin", magic: *b"ODOHRSLV", version: 1 };

pub(super) fn write(out: &mut dyn Write, header: Header, resolver: &Resolver) -> io::Result<()> {
    FILE.write(out, header, |out| resolver.save(out))
}

/// Verifies the file, restores its valid entries, and returns their number.
pub(super) fn read(
    file: impl Read + Seek,
    header: Header,
    resolver: &Resolver,
) -> Result<usize, LoadError> {
    let (mut input, downtime) = FILE.open(file, header)?;
    Ok(resolver.restore(&mut input, Duration::from_secs(downtime.into()))?)
}
