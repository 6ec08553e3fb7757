//! The ways in which sending a sealed query can fail.

use std::fmt;

use http::StatusCode;
use odoh_transport::client::{ConnectError, FetchError, ProxyError, SendError};

/// Why one attempt brought no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum AttemptError {
    // The first relay's fault, or the network's on the way to it.
    #[error("the relay: {0}")]
    Relay(#[from] FetchError),
    /// The relay's certificate is not valid at the time that this machine's clock shows.
    #[error("the relay: {0}")]
    CertificateTime(ConnectError),
    #[error("outbound.proxy: {0}")]
    Proxy(ProxyError),
    #[error(transparent)]
    Token(#[from] TokenError),
    #[error("the relay wants a token, or does not accept ours")]
    Unauthorized,
    #[error("a reused connection to the relay ended before a response")]
    StaleConnection,
    // Faults beyond the first relay.
    #[error("{0}")]
    Status(ErrorResponse),
    #[error("a web page came back in place of an ODoH reply")]
    WebPage,
    #[error("the query is rejected, by the target or by a relay that claims to speak for it")]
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

/// An error status that came from or through the first relay.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ErrorResponse {
    pub(crate) status: StatusCode,
    /// The relay's type of error (RFC 9209 §2.3), if it names one.
    pub(crate) cause: Option<String>,
    pub(crate) from: Responder,
}

/// Who chose a response's status, by the relay's word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Responder {
    Relay,
    Target,
    /// The first relay has passed the status on from a further relay.
    FurtherRelayOrTarget,
    /// The relay does not say.
    RelayOrTarget,
}

impl fmt::Display for ErrorResponse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let party = match self.from {
            Responder::Relay => "the relay",
            Responder::Target => "the target",
            Responder::FurtherRelayOrTarget => "a further relay or the target",
            Responder::RelayOrTarget => "the relay or the target",
        };
        write!(f, "{party} answered {}", self.status)?;
        self.cause.iter().try_for_each(|cause| write!(f, " ({cause})"))
    }
}

impl From<ConnectError> for AttemptError {
    fn from(error: ConnectError) -> Self {
        match error {
            ConnectError::Proxy(error) => Self::Proxy(error),
            ConnectError::CertificateInFuture | ConnectError::CertificateExpired => {
                Self::CertificateTime(error)
            }
            error => Self::Relay(error.into()),
        }
    }
}

impl From<SendError> for AttemptError {
    fn from(error: SendError) -> Self {
        match error {
            SendError::StaleConnection => Self::StaleConnection,
            SendError::Fetch(error) => Self::of_relay_request(error),
        }
    }
}

impl AttemptError {
    /// Classifies the failure of a request that the relay passes on.
    ///
    /// A target can make the response late, huge or incomplete. That must count against its own
    /// path, or it could put the relay out of use for other targets.
    pub(crate) fn of_relay_request(error: FetchError) -> Self {
        match error {
            FetchError::ResponseTimeout => Self::Silent,
            FetchError::ResponseTooLarge | FetchError::ResponseIncomplete => Self::BadReply,
            error => Self::Relay(error),
        }
    }

    pub(crate) fn blames_first_relay(&self) -> bool {
        use AttemptError::*;
        matches!(self, Relay(_) | CertificateTime(_) | Proxy(_) | Token(_) | Unauthorized)
    }

    /// Returns whether one of this machine's own limits was reached.
    pub(crate) fn is_local_overload(&self) -> bool {
        *self == Self::Relay(FetchError::Busy)
    }

    /// Returns whether the error shows that the first relay is up.
    pub(crate) fn came_through_relay(&self) -> bool {
        use AttemptError::*;
        matches!(self, Status(_) | WebPage | KeyRejected | BadReply | Key(_))
    }

    /// Returns whether this is a 502 without a cause, which some relays make of a target's 401.
    pub(crate) fn is_bare_bad_gateway(&self) -> bool {
        matches!(
            self,
            Self::Status(ErrorResponse { status: StatusCode::BAD_GATEWAY, cause: None, .. })
        )
    }

    /// Returns whether a direct fetch that failed in this way may have sent the target a packet.
    pub(crate) fn may_have_shown_address(&self) -> bool {
        use FetchError::{Busy, Lookup, LookupTimeout};
        !matches!(self, Self::Key(KeyError::Direct(Busy | Lookup | LookupTimeout)))
    }

    /// Returns whether the target may have seen the query. No response can prove that it has not,
    /// as a plain proxy lets the target write the response.
    pub(crate) fn may_have_been_delivered(&self) -> bool {
        use FetchError::{Broken, Protocol};
        match self {
            Self::Relay(error) => matches!(error, Broken | Protocol),
            Self::CertificateTime(_) | Self::Proxy(_) => false,
            Self::Token(_) | Self::SameAddress | Self::NoPaths => false,
            _ => true,
        }
    }
}

/// Why a target's key could not be had.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("the relay has no key tunnel, and the key may not be fetched directly")]
    NoTunnel,
    #[error("the relay has no copy of the target's key: {0}")]
    NoCopy(ErrorResponse),
    #[error("the relay refused the key tunnel with status {0}")]
    TunnelRefused(StatusCode),
    #[error("fetching the key inside the relay's tunnel: {0}")]
    InTunnel(FetchError),
    #[error(
        "the target does not list the first key of the relay's copy: one of the two may be giving each client its own key"
    )]
    Disputed,
    #[error(
        "two fetches through the key proxy gave different keys: the target may be giving each client its own key"
    )]
    Inconsistent,
    #[error("the target publishes no key of the suite asked for")]
    NoSuchSuite,
    #[error("the target's key list cannot be read")]
    Unreadable,
    #[error("the target serves a web page in place of its key list")]
    WebPage,
    #[error("the target answered {0} to a request for its key")]
    Status(StatusCode),
    #[error("fetching the key through key_proxy: {0}")]
    Proxy(ProxyError),
    #[error("fetching the key from the target: {0}")]
    Direct(FetchError),
    #[error("the target is not used until its key is fetched again, at a random time")]
    Resting,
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
