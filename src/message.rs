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
    /// The key ID of a query. A reply carries its nonce in this field.
    pub(crate) key_id: &'a [u8],
    pub(crate) ciphertext: &'a [u8],
}

impl<'a> Frame<'a> {
    fn decode(bytes: &'a [u8], expected: MessageType) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        if reader.u8()? != expected as u8 {
            return Err(DecodeError::WrongMessageType);
        }
        let key_id = reader.vector()?;
        let header = &bytes[..bytes.len() - reader.remaining()];
        let ciphertext = reader.non_empty_vector()?;
        reader.finish()?;
        Ok(Self { header, key_id, ciphertext })
    }
}

/// Encodes a message's type and key ID. The caller appends the ciphertext as a vector.
pub(crate) fn header(kind: MessageType, key_id: &[u8]) -> Result<Vec<u8>, SealError> {
    let mut header = vec![kind as u8];
    put_vector(&mut header, key_id)?;
    Ok(header)
}

/// An encrypted query whose framing has been checked. It borrows the body of the HTTP request.
///
/// Decoding needs no key, so a relay can use it to reject malformed requests. A target passes the
/// result to [`KeyPair::open`](crate::KeyPair::open) or [`KeyRing::open`](crate::KeyRing::open).
#[derive(Clone, Copy, Debug)]
pub struct SealedQuery<'a>(pub(crate) Frame<'a>);

impl<'a> SealedQuery<'a> {
    /// Decodes the body of an HTTP request, without decrypting it.
    ///
    /// # Errors
    ///
    /// Returns a [`DecodeError`] unless `bytes` is exactly one message of the query type.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, DecodeError> {
        Frame::decode(bytes, MessageType::Query).map(Self)
    }

    /// Returns the [ID](crate::Config::key_id) of the key that the query claims to be sealed to.
    pub fn key_id(&self) -> &'a [u8] {
        let Self(frame) = self;
        frame.key_id
    }
}

/// An encrypted reply whose framing has been checked. It borrows the body of the HTTP response.
///
/// A client passes it to [`ReplyOpener::open`](crate::ReplyOpener::open).
#[derive(Clone, Copy, Debug)]
pub struct SealedReply<'a>(pub(crate) Frame<'a>);

impl<'a> SealedReply<'a> {
    /// Decodes the body of an HTTP response, without decrypting it.
    ///
    /// # Errors
    ///
    /// Returns a [`DecodeError`] unless `bytes` is exactly one message of the reply type.
    pub fn decode(bytes: &'a [u8]) -> Result<Self, DecodeError> {
        Frame::decode(bytes, MessageType::Reply).map(Self)
    }
}
