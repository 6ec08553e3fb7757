//! The TLS presentation language, as far as RFC 9230 uses it.

use crate::{DecodeError, SealError};

pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [u8], DecodeError> {
        self.0.split_off(..count).ok_or(DecodeError::Truncated)
    }

    pub(crate) fn u8(&mut self) -> Result<u8, DecodeError> {
        self.0.split_off_first().copied().ok_or(DecodeError::Truncated)
    }

    pub(crate) fn u16(&mut self) -> Result<u16, DecodeError> {
        Ok(u16::from_be_bytes([self.u8()?, self.u8()?]))
    }

    /// `opaque field<0..2^16-1>`
    pub(crate) fn vector(&mut self) -> Result<&'a [u8], DecodeError> {
        let length = self.u16()?;
        self.take(length.into())
    }

    /// `opaque field<1..2^16-1>`
    pub(crate) fn filled_vector(&mut self) -> Result<&'a [u8], DecodeError> {
        Some(self.vector()?).filter(|bytes| !bytes.is_empty()).ok_or(DecodeError::EmptyField)
    }

    pub(crate) fn finish(self) -> Result<(), DecodeError> {
        if self.0.is_empty() { Ok(()) } else { Err(DecodeError::TrailingBytes) }
    }
}

pub(crate) fn length_prefix(length: usize) -> Result<[u8; 2], SealError> {
    u16::try_from(length).map(u16::to_be_bytes).map_err(|_| SealError::TooLarge)
}

pub(crate) fn put_vector(out: &mut Vec<u8>, bytes: &[u8]) -> Result<(), SealError> {
    out.extend(length_prefix(bytes.len())?);
    out.extend(bytes);
    Ok(())
}
