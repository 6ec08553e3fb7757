//! A DNS message with its padding (RFC 9230 §6.1).

use std::fmt;

use zeroize::Zeroizing;

use crate::codec::{LENGTH_PREFIX_SIZE, Reader, length_prefix, put_vector};
use crate::{OpenError, SealError};

/// The number of zero bytes to encrypt along with a DNS message, to hide its length.
///
/// Without padding, the size of a query tells the relay the length of the name. Use
/// [`Padding::QUERY`] and [`Padding::REPLY`] unless you have a reason not to: a client that pads
/// differently from others can be recognised by its sizes.
///
/// # Examples
///
/// ```
/// use odoh::{Padding, Plaintext};
///
/// let message = [1; 100];
/// assert_eq!(Plaintext::new(&message, Padding::Exactly(5))?.padding_length(), 5);
/// assert_eq!(Plaintext::new(&message, Padding::ToBlock(64))?.padding_length(), 28);
/// assert_eq!(Plaintext::new(&message, Padding::QUERY)?.padding_length(), 284);
/// # Ok::<(), odoh::SealError>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Padding {
    /// Adds exactly this many bytes.
    Exactly(u16),
    /// Adds the fewest bytes that bring the DNS message to a multiple of this block size. A block
    /// size of zero adds none.
    ToBlock(u16),
}

impl Padding {
    /// The padding for queries, which gives all ordinary queries the same size.
    ///
    /// One block of 384 bytes holds the longest name with an empty OPT record, which takes 282.
    /// Sealed with [`Suite::X25519`](crate::Suite::X25519), it stays within the 511 bytes that
    /// deployed targets accept.
    pub const QUERY: Self = Self::ToBlock(384);

    /// The padding for replies: blocks of 468 bytes, as RFC 8467 §4.1 recommends.
    pub const REPLY: Self = Self::ToBlock(468);

    /// Returns the number of bytes to add to a message of `message_length` bytes.
    fn length_for(self, message_length: usize) -> usize {
        match self {
            Self::Exactly(length) => length.into(),
            Self::ToBlock(block) => {
                message_length.next_multiple_of(block.max(1).into()) - message_length
            }
        }
    }
}

/// A DNS message with its padding, before sealing or after opening: an
/// `ObliviousDoHMessagePlaintext`.
///
/// The bytes are wiped from memory when dropped, and `Debug` does not show them.
#[derive(Clone)]
pub struct Plaintext {
    encoded: Zeroizing<Vec<u8>>,
    message_length: usize,
}

/// The size of the length fields before the DNS message and before the padding.
pub(crate) const FRAMING_SIZE: usize = 2 * LENGTH_PREFIX_SIZE;

impl Plaintext {
    /// Copies a DNS message in wire format, and pads it. The message is not parsed.
    ///
    /// # Errors
    ///
    /// - [`SealError::Empty`] if `dns_message` is empty.
    /// - [`SealError::TooLarge`] if `dns_message` is longer than 65,535 bytes.
    pub fn new(dns_message: &[u8], padding: Padding) -> Result<Self, SealError> {
        if dns_message.is_empty() {
            return Err(SealError::Empty);
        }
        let zeros = padding.length_for(dns_message.len());
        let total = FRAMING_SIZE + dns_message.len() + zeros;
        // Growing the vector later would leave a copy of the message that is never wiped.
        let mut encoded = Zeroizing::new(Vec::with_capacity(total));
        put_vector(&mut encoded, dns_message)?;
        encoded.extend(length_prefix(zeros)?);
        encoded.resize(total, 0);
        Ok(Self { encoded, message_length: dns_message.len() })
    }

    /// Returns the DNS message without its padding. The bytes have not been checked to be valid
    /// DNS.
    pub fn dns_message(&self) -> &[u8] {
        &self.encoded[LENGTH_PREFIX_SIZE..][..self.message_length]
    }

    /// Returns the number of padding bytes.
    pub fn padding_length(&self) -> usize {
        self.encoded.len() - FRAMING_SIZE - self.message_length
    }

    pub(crate) fn encoded(&self) -> &[u8] {
        &self.encoded
    }

    /// Parses decrypted bytes. Every fault gives the same error as a failed decryption.
    pub(crate) fn decode(encoded: Vec<u8>) -> Result<Self, OpenError> {
        let encoded = Zeroizing::new(encoded);
        let mut reader = Reader::new(&encoded);
        match (reader.non_empty_vector(), reader.vector(), reader.finish()) {
            (Ok(message), Ok(padding), Ok(())) if is_zero(padding) => {
                Ok(Self { message_length: message.len(), encoded })
            }
            _ => Err(OpenError::Undecryptable),
        }
    }
}

/// Returns whether all bytes are zero, without stopping early at one that is not.
fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |seen, byte| seen | byte) == 0
}

impl fmt::Debug for Plaintext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Plaintext").finish_non_exhaustive()
    }
}
