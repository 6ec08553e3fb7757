//! The HTTPS client's errors.

use std::io::{self, ErrorKind};

use odoh_merge::Overloaded;
use rustls::CertificateError;

/// Why a request got no usable response.
///
/// The messages call the server "it", so the caller should name the server first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FetchError {
    // Local causes.
    /// The dialer's guard rejected every address of the host.
    #[error("connecting to its address is not allowed")]
    Prohibited,
    /// A limit on requests or connections to the server was reached, or the process has no file
    /// descriptor left.
    #[error("too many requests to it are in flight, or no file descriptor is left")]
    Busy,
    // Network failures.
    /// The host name has no address, or the look-up failed.
    #[error("its name has no address, or could not be looked up")]
    Lookup,
    /// The look-up of the host name timed out.
    #[error("the look-up of its name timed out")]
    LookupTimeout,
    /// Connecting failed for another reason than a refusal or a timeout, usually for lack of an IP
    /// route.
    #[error("there is no route to it")]
    Unreachable,
    /// The TCP or TLS handshake timed out.
    #[error("connecting timed out")]
    ConnectTimeout,
    // The server's failures.
    /// The server refused the TCP connection.
    #[error("it refused the connection")]
    Refused,
    /// The server's certificate failed verification, or its chain matches none of the pins.
    #[error(
        "its certificate is not trusted for its name, or has expired, or this machine's clock is wrong"
    )]
    Certificate,
    /// The TLS handshake failed for another reason than the certificate.
    #[error("the TLS handshake failed")]
    Tls,
    /// The connection or stream ended before the response's headers arrived.
    #[error("the connection ended before a response")]
    Broken,
    /// The response is not valid HTTP, or the request could not be encoded.
    #[error("it does not speak HTTP")]
    Protocol,
    /// The response did not arrive within [`Fetch::timeout`](super::Fetch::timeout).
    #[error("it did not respond in time")]
    ResponseTimeout,
    /// The response's body exceeds [`Fetch::max_response`](super::Fetch::max_response).
    #[error("its response is too large")]
    ResponseTooLarge,
    /// The connection or stream ended in the middle of the response's body.
    #[error("its response was cut off")]
    ResponseIncomplete,
}

impl FetchError {
    /// Classifies an error from a TCP connection attempt.
    pub(super) fn from_connect(error: &io::Error) -> Self {
        match error.kind() {
            _ if Overloaded::is_cause_of(error) => Self::Busy,
            ErrorKind::ConnectionRefused => Self::Refused,
            ErrorKind::TimedOut => Self::ConnectTimeout,
            _ => Self::Unreachable,
        }
    }

    /// Classifies an error from an HTTP handshake or exchange.
    pub(super) fn from_http(error: hyper::Error) -> Self {
        if error.is_parse() { Self::Protocol } else { Self::Broken }
    }
}

/// Why there is no connection to a server. It tells apart more causes than [`FetchError`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// The dialer's proxy gave no connection to the server.
    #[error(transparent)]
    Proxy(#[from] ProxyError),
    /// The server's certificate is not valid yet, by this machine's clock.
    #[error("its certificate starts in the future, so this machine's clock is probably behind")]
    CertificateInFuture,
    /// The server's certificate has expired, by this machine's clock.
    #[error("its certificate has expired, or this machine's clock is ahead")]
    CertificateExpired,
    /// Any other cause.
    #[error(transparent)]
    Other(#[from] FetchError),
}

impl ConnectError {
    /// Classifies an error from a TLS handshake.
    pub(super) fn from_handshake(error: &io::Error) -> Self {
        match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(fault)) => match fault {
                CertificateError::NotValidYetContext { .. } => Self::CertificateInFuture,
                CertificateError::ExpiredContext { .. } => Self::CertificateExpired,
                _ => FetchError::Certificate.into(),
            },
            _ => FetchError::Tls.into(),
        }
    }
}

impl From<ConnectError> for FetchError {
    fn from(error: ConnectError) -> Self {
        match error {
            ConnectError::Proxy(_) => Self::Unreachable,
            ConnectError::CertificateInFuture | ConnectError::CertificateExpired => {
                Self::Certificate
            }
            ConnectError::Other(error) => error,
        }
    }
}

/// Why a request through a proxy's `CONNECT` tunnel got no usable response.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TunnelError {
    /// The `CONNECT` request to the proxy got no usable response.
    #[error(transparent)]
    Proxy(FetchError),
    /// The proxy answered the `CONNECT` request with this status instead of a 2xx.
    #[error("the tunnel was refused with status {0}")]
    Refused(http::StatusCode),
    /// The tunnel opened, but the TLS handshake or the request inside it failed.
    #[error("inside the tunnel, {0}")]
    Inside(FetchError),
}

/// Why a request that may be sent only once got no usable response.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SendError {
    /// A pooled connection broke before the response. The server had probably closed it while it
    /// was idle, but it may have read the request. The next request gets a new connection.
    #[error("a reused connection ended before a response")]
    StaleConnection,
    /// The request failed for another reason.
    #[error(transparent)]
    Fetch(#[from] FetchError),
}

impl From<SendError> for FetchError {
    fn from(error: SendError) -> Self {
        match error {
            SendError::StaleConnection => Self::Broken,
            SendError::Fetch(error) => error,
        }
    }
}

/// Why a request through a [`Proxy`](super::Proxy) got no usable response.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProxyError {
    /// The proxy itself cannot be reached.
    #[error("the proxy: {0}")]
    Unreachable(FetchError),
    /// The proxy answers in another protocol than its URL names, or hangs up.
    #[error("the proxy does not speak the protocol that its URL names")]
    Protocol,
    /// The proxy does not accept the credentials.
    #[error("the proxy wants a user name and password, or does not accept ours")]
    Credentials,
    /// The proxy cannot or will not connect to the server.
    #[error("the proxy could not connect to the server")]
    NoConnection,
    /// The proxy connected, but the TLS handshake or the request failed.
    #[error("beyond the proxy, {0}")]
    Inside(FetchError),
}
