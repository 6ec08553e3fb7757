//! The framing of sealed messages (RFC 9230 §6.1), which a relay can check without a key.

use crate::codec::{Reader, put_vector};
use crate::{DecodeError, SealError};

#[derive(Clone, Copy)]
pub(crate) enum MessageType {
    Query = 1,
    Reply = 2,
}

/// A decoded `ObliviousDoHMessage` of either type.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Frame<'a> {
    /// The type and key ID as they were sent, which are also the AEAD's associated data.
    pub(crate) header: &'a [u8],
    /// In a reply, the nonce.
    pub(crate) key_id: &'a [u8],
    pub(crate) ciphertext: &'a [u8],
}

impl<'a> Frame<'a> {
    fn decode(bytes: &'a [u8], expected: MessageType) -> Result<Self, DecodeError> {
        let mut reader = Reader(bytes);
        if reader.u8()? != expected as u8 {
            return Err(DecodeError::WrongMessageType);
        }
        let key_id = reader.vector()?;
        let header = &bytes[..bytes.len() - reader.0.len()];
        let ciphertext = reader.filled_vector()?;
        reader.finish()?;
        Ok(Self { header, key_id, ciphertext })
    }
}

/// Starts a message. The ciphertext follows as a vector.
pub(crate) fn header(kind: MessageType, key_id: &[u8]) -> Result<Vec<u8>, SealError> {
    let mut header = vec![kind as u8];
    put_vector(&mut header, key_id)?;
    Ok(header)
}

/// A well-framed query that has not been opened.
#[derive(Clone, Copy, Debug)]
pub struct SealedQuery<'a>(pub(crate) Frame<'a>);

impl<'a> SealedQuery<'a> {
    /// Checks the framing of a request body.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, DecodeError> {
        Frame::decode(bytes, MessageType::Query).map(Self)
    }

    /// The [`Config::key_id`](crate::Config::key_id) of the key that it claims to be sealed to.
    pub fn key_id(&self) -> &'a [u8] {
        self.0.key_id
    }
}

/// A well-framed reply that has not been opened.
#[derive(Clone, Copy, Debug)]
pub struct SealedReply<'a>(pub(crate) Frame<'a>);

impl<'a> SealedReply<'a> {
    /// Checks the framing of a response body.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, DecodeError> {
        Frame::decode(bytes, MessageType::Reply).map(Self)
    }
}
