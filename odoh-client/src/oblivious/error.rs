//! The ways in which sending a sealed query can fail.

use http::StatusCode;
use odoh_transport::client::{FetchError, TunnelError};

/// Why one attempt brought no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum AttemptError {
    // The first relay's fault, or the network's on the way to it.
    #[error("the relay: {0}")]
    Relay(#[from] FetchError),
    #[error(transparent)]
    Token(#[from] TokenError),
    #[error("the relay wants a token, or does not accept ours")]
    Unauthorized,
    // Faults beyond the first relay.
    #[error("the relay answered {status}{}", .error.as_ref().map_or(String::new(), |e| format!(" ({e})")))]
    Status { status: StatusCode, error: Option<String> },
    #[error("the query is rejected, by the target or by a relay in its name")]
    KeyRejected,
    #[error("the target's reply does not answer the query")]
    BadReply,
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error("a relay and the target have the same address")]
    SameAddress,
    #[error("there is no pair of a relay and a target yet")]
    NoPaths,
    #[error("no reply in time")]
    Silent,
}

impl AttemptError {
    pub(crate) fn blames_first_relay(&self) -> bool {
        matches!(self, Self::Relay(_) | Self::Token(_) | Self::Unauthorized)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("the relay has no key tunnel, and the key may not be fetched directly")]
    NoTunnel,
    #[error("the target's key is not in the relay's copy: one of the two may be marking clients")]
    Disputed,
    #[error("the target publishes no key of the suite asked for")]
    NoSuchSuite,
    #[error("the target's key list cannot be read")]
    Unreadable,
    #[error("the target answered {0} to a request for its key")]
    Status(StatusCode),
    #[error("fetching the key: {0}")]
    Tunnel(TunnelError),
    #[error("fetching the key from the target: {0}")]
    Direct(FetchError),
    #[error("the key has been rejected too often on this path")]
    TooManyRefetches,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TokenError {
    #[error("the token file is unreadable, or holds no token")]
    File,
    #[error("the token server: {0}")]
    Server(#[from] FetchError),
    #[error("the token server gave no token for this user name and password")]
    Refused,
}
