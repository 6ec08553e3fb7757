//! The header and checksum around the content of each cache file. Numbers are big-endian. Every
//! future version must keep the magic and the version at the start, and the checksum at the end.
//!
//! ```text
//! magic: 8 bytes  version: u32  settings checksum: u32  saved at: u64
//! the content
//! a CRC-32 of all before it: u32
//! ```

use std::io::{self, BufRead, BufReader, Read, Seek, Write};

use flate2::{CrcReader, CrcWriter};

const MAGIC_BYTES: usize = 8;
const HEADER_OFFSET: usize = MAGIC_BYTES + size_of::<u32>();
const CHECKSUM_BYTES: u64 = 4;

/// One kind of cache file.
#[derive(Clone, Copy)]
pub(crate) struct FileKind {
    /// The file's name within the state folder.
    pub(crate) name: &'static str,
    pub(crate) magic: [u8; MAGIC_BYTES],
    pub(crate) version: u32,
}

/// The header fields that decide whether a file's content can be used, and how old it is.
#[derive(Clone, Copy)]
pub(crate) struct Header {
    /// A checksum of the settings under which the content was fetched.
    pub(crate) settings_checksum: u32,
    /// Seconds since 1970.
    pub(crate) time: u64,
}

/// The reason why a cache file is not loaded.
#[derive(Debug, thiserror::Error)]
pub(crate) enum LoadError {
    #[error("it is damaged")]
    Damaged,
    #[error("it has format version {0}, from a newer release, and is left as it is")]
    TooNew(u32),
    #[error("it was saved under other settings")]
    OtherSettings,
    #[error("the clock has been set back since it was saved, so its age is unknown")]
    FromTheFuture,
    #[error("{0}")]
    Io(io::Error),
}

impl From<io::Error> for LoadError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Damaged } else { Self::Io(error) }
    }
}

impl Header {
    /// Returns the header of a file in memory, without checking anything.
    pub(crate) fn peek(file: &[u8]) -> Option<Self> {
        let (settings_checksum, rest) = file.get(HEADER_OFFSET..)?.split_first_chunk()?;
        Some(Self {
            settings_checksum: u32::from_be_bytes(*settings_checksum),
            time: u64::from_be_bytes(*rest.first_chunk()?),
        })
    }
}

impl FileKind {
    /// Writes a whole file, whose content `write_content` produces.
    pub(crate) fn write(
        self,
        out: &mut dyn Write,
        header: Header,
        write_content: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut out = CrcWriter::new(out);
        let provenance = header.settings_checksum.to_be_bytes();
        let time = header.time.to_be_bytes();
        out.write_all(
            &[&self.magic[..], &self.version.to_be_bytes(), &provenance, &time].concat(),
        )?;
        write_content(&mut out)?;
        let checksum = out.crc().sum();
        out.write_all(&checksum.to_be_bytes())
    }

    /// Verifies a file, and returns its content and the seconds since it was saved. `header` holds
    /// the current settings and time, which are compared with the file's.
    pub(crate) fn open(
        self,
        file: impl Read + Seek,
        header: Header,
    ) -> Result<(impl BufRead, u32), LoadError> {
        let mut input = BufReader::new(verify_checksum(file)?);
        if field(&mut input)? != self.magic {
            return Err(LoadError::Damaged);
        }
        match u32::from_be_bytes(field(&mut input)?) {
            version if version == self.version => {}
            version if version > self.version => return Err(LoadError::TooNew(version)),
            _ => return Err(LoadError::Damaged),
        }
        if u32::from_be_bytes(field(&mut input)?) != header.settings_checksum {
            return Err(LoadError::OtherSettings);
        }
        let saved = u64::from_be_bytes(field(&mut input)?);
        let downtime = header.time.checked_sub(saved).ok_or(LoadError::FromTheFuture)?;
        Ok((input, u32::try_from(downtime).unwrap_or(u32::MAX)))
    }
}

/// Verifies the file's checksum, and returns a reader of everything before it.
fn verify_checksum(mut file: impl Read + Seek) -> Result<impl Read, LoadError> {
    let length = file.seek(io::SeekFrom::End(0))?.saturating_sub(CHECKSUM_BYTES);
    file.rewind()?;
    let mut content = CrcReader::new((&mut file).take(length));
    io::copy(&mut content, &mut io::sink())?;
    if content.crc().sum() != u32::from_be_bytes(field(&mut file)?) {
        return Err(LoadError::Damaged);
    }
    file.rewind()?;
    Ok(file.take(length))
}

pub(crate) fn field<const N: usize>(input: &mut impl Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}
