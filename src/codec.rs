//! Integers and length-prefixed vectors in TLS's encoding (RFC 8446 §3), which RFC 9230 uses.

use crate::{DecodeError, SealError};

/// The size of the length field before each vector.
pub(crate) const LENGTH_PREFIX_SIZE: usize = 2;

/// Reads fields from the start of a byte string.
pub(crate) struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes }
    }

    /// Returns the number of bytes that have not been read.
    pub(crate) fn remaining(&self) -> usize {
        self.rest.len()
    }

    pub(crate) fn u8(&mut self) -> Result<u8, DecodeError> {
        self.rest.split_off_first().copied().ok_or(DecodeError::Truncated)
    }

    pub(crate) fn u16(&mut self) -> Result<u16, DecodeError> {
        Ok(u16::from_be_bytes([self.u8()?, self.u8()?]))
    }

    /// Reads an `opaque field<0..2^16-1>`.
    pub(crate) fn vector(&mut self) -> Result<&'a [u8], DecodeError> {
        let length = usize::from(self.u16()?);
        self.rest.split_off(..length).ok_or(DecodeError::Truncated)
    }

    /// Reads an `opaque field<1..2^16-1>`.
    pub(crate) fn non_empty_vector(&mut self) -> Result<&'a [u8], DecodeError> {
        match self.vector()? {
            [] => Err(DecodeError::EmptyField),
            bytes => Ok(bytes),
        }
    }

    /// Checks that all input has been read.
    pub(crate) fn finish(self) -> Result<(), DecodeError> {
        if self.rest.is_empty() { Ok(()) } else { Err(DecodeError::TrailingBytes) }
    }
}

pub(crate) fn length_prefix(length: usize) -> Result<[u8; LENGTH_PREFIX_SIZE], SealError> {
    u16::try_from(length).map(u16::to_be_bytes).map_err(|_| SealError::TooLarge)
}

/// Appends `bytes` with their length prefix.
pub(crate) fn put_vector(out: &mut Vec<u8>, bytes: &[u8]) -> Result<(), SealError> {
    out.extend(length_prefix(bytes.len())?);
    out.extend(bytes);
    Ok(())
}
