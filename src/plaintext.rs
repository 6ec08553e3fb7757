//! A DNS message with its padding (RFC 9230 §6.1).

use std::fmt;

use zeroize::Zeroizing;

use crate::codec::{Reader, length_prefix, put_vector};
use crate::{OpenError, SealError};

/// How many zero bytes follow a DNS message, to hide its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Padding {
    /// This many.
    Exactly(u16),
    /// As many as bring message and padding to a multiple of this.
    ToBlock(u16),
}

impl Padding {
    /// One size for every query: the longest name with an OPT record takes 282 bytes, and deployed
    /// targets refuse a sealed query of more than 511.
    pub const QUERY: Self = Self::ToBlock(384);

    /// The block size that RFC 8467 §4.1 recommends for responses.
    pub const REPLY: Self = Self::ToBlock(468);

    fn length_after(self, message: usize) -> usize {
        match self {
            Self::Exactly(length) => length.into(),
            Self::ToBlock(block) => message.next_multiple_of(block.max(1).into()) - message,
        }
    }
}

/// What a sealed message hides. It is wiped when dropped.
#[derive(Clone)]
pub struct Plaintext {
    encoded: Zeroizing<Vec<u8>>,
    message_length: usize,
}

/// The two length fields.
const FRAMING: usize = 4;

impl Plaintext {
    /// Pads a DNS message.
    pub fn new(dns_message: &[u8], padding: Padding) -> Result<Self, SealError> {
        if dns_message.is_empty() {
            return Err(SealError::Empty);
        }
        let zeros = padding.length_after(dns_message.len());
        let total = FRAMING + dns_message.len() + zeros;
        let mut encoded = Zeroizing::new(Vec::with_capacity(total));
        put_vector(&mut encoded, dns_message)?;
        encoded.extend(length_prefix(zeros)?);
        encoded.resize(total, 0);
        Ok(Self { encoded, message_length: dns_message.len() })
    }

    /// The DNS message, which this crate never parses.
    pub fn dns_message(&self) -> &[u8] {
        &self.encoded[2..][..self.message_length]
    }

    /// The number of padding bytes.
    pub fn padding_length(&self) -> usize {
        self.encoded.len() - FRAMING - self.message_length
    }

    pub(crate) fn encoded(&self) -> &[u8] {
        &self.encoded
    }

    pub(crate) fn decode(encoded: Vec<u8>) -> Result<Self, OpenError> {
        let encoded = Zeroizing::new(encoded);
        let mut reader = Reader(&encoded);
        match (reader.filled_vector(), reader.vector(), reader.finish()) {
            (Ok(message), Ok(padding), Ok(())) if is_zero(padding) => {
                Ok(Self { message_length: message.len(), encoded })
            }
            _ => Err(OpenError::Undecryptable),
        }
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |seen, byte| seen | byte) == 0
}

impl fmt::Debug for Plaintext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Plaintext").finish_non_exhaustive()
    }
}
