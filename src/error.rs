//! The errors of decoding, opening and sealing.

/// The error for a message or config list whose framing is malformed.
///
/// This is the peer's fault. A relay or target answers such a request with HTTP status 400.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// A field runs past the end of the input.
    #[error("the input ends inside a field")]
    Truncated,
    /// Bytes follow the last field.
    #[error("bytes follow the last field")]
    TrailingBytes,
    /// A field that must have at least one byte is empty.
    #[error("a required field is empty")]
    EmptyField,
    /// The type byte is not the expected one, as when a reply is decoded as a query.
    #[error("the message is of the wrong type")]
    WrongMessageType,
}

/// The error for a well-framed message that cannot be decrypted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// The query's key ID matches none of the target's keys. The target answers with HTTP status
    /// 401, which tells the client that its config is out of date.
    #[error("the query is sealed to an unknown key")]
    UnknownKey,
    /// The encapsulated key, nonce, authentication tag or padding is invalid. A target answers with
    /// HTTP status 400.
    ///
    /// The causes are deliberately not distinguished, so that error responses cannot serve an
    /// attacker as a decryption oracle.
    #[error("the message cannot be decrypted")]
    Undecryptable,
}

/// The error for a message or config list that cannot be sealed or encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SealError {
    /// The caller's input does not fit a 16-bit length field.
    #[error("too large for an ODoH message")]
    TooLarge,
    /// The caller gave an empty DNS message or config list.
    #[error("there is nothing to encode")]
    Empty,
    /// The target published a key that yields no safe shared secret, such as an X25519 point of
    /// small order.
    #[error("the target's public key is unusable")]
    UnusableKey,
}
