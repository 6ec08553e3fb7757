//! The message sizes that the protocol fixes.

/// The size of the largest DNS message, set by the 16-bit length prefix of DNS over TCP.
pub const MAX_MESSAGE_SIZE: usize = u16::MAX as usize;

/// The size of a message's header (RFC 1035 §4.1.1).
pub(crate) const HEADER_SIZE: usize = 12;
