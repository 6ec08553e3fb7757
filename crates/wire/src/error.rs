//! The error for a message that cannot be decoded.

/// The peer sent something that is not a DNS message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The message is shorter than its counts and lengths require.
    #[error("the message ends inside a field")]
    Truncated,
    /// A name exceeds 255 bytes, or has an invalid label type or compression pointer.
    #[error("a name is too long, or badly compressed")]
    BadName,
    /// A record's data lacks the fields that its type requires, or has extra bytes.
    #[error("a record's data does not fit its type")]
    BadRdata,
    /// The OPT record is malformed, repeated, or outside the additional section.
    #[error("the OPT record is malformed, misplaced or repeated")]
    BadOpt,
    /// The message has more than one question.
    #[error("there is more than one question")]
    SeveralQuestions,
}
