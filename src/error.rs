//! What can go wrong, by whose fault it is.

/// The peer sent bytes that are not the structure asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// A field runs past the end of the input.
    #[error("the input ends inside a field")]
    Truncated,
    /// Bytes follow the last field.
    #[error("bytes follow the last field")]
    TrailingBytes,
    /// A field that must hold at least one byte holds none.
    #[error("a required field is empty")]
    EmptyField,
    /// A query stands where a reply belongs, or the reverse.
    #[error("the message is of the wrong type")]
    WrongMessageType,
}

/// A well-framed message from the peer cannot be opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// The query was sealed to some other key. A target answers 401.
    #[error("the query is sealed to an unknown key")]
    UnknownKey,
    /// The encapsulated key, nonce, tag or padding is bad. They are not told apart, so that no
    /// caller can become an oracle for them.
    #[error("the message cannot be decrypted")]
    Undecryptable,
}

/// A message cannot be sealed or encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SealError {
    /// The caller's input does not fit a 16-bit length field.
    #[error("too large for an ODoH message")]
    TooLarge,
    /// The caller gave an empty DNS message or config list.
    #[error("there is nothing to encode")]
    Empty,
    /// The target published a key that gives no safe shared secret.
    #[error("the target's public key is unusable")]
    UnusableKey,
}
