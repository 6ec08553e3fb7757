//! What a look-up gives an application: an answer and the way that it came, or an error.

use std::fmt;

use odoh_wire::{Answer, ExtendedError, Rcode};

use super::error::AttemptError;
use super::machine::KeySource;

/// The result of a look-up that succeeded. That includes the news that a name does not exist.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Resolution {
    /// The records, the response code (NOERROR or NXDOMAIN), and whether DNSSEC proved them.
    ///
    /// Unless the resolver [validates](crate::Builder::validate), `authentic` is the target's word.
    pub answer: Answer,
    /// The way that the question took, or `None` if the name was answered on this machine.
    pub path: Option<PathTaken>,
}

/// The relays and the target that carried a question.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PathTaken {
    /// The host of each relay in order, with its port unless that is 443.
    pub relays: Vec<String>,
    /// The host of the target, with its port unless that is 443.
    pub target: String,
    /// How the target's key was obtained.
    pub key_source: KeySource,
}

impl fmt::Display for PathTaken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.relays.iter().try_for_each(|relay| write!(f, "{relay} -> "))?;
        f.write_str(&self.target)
    }
}

/// Why a look-up gave no answer. No message contains the name that was asked for.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ResolveError {
    /// The caller's text is not a domain name.
    #[error("not a valid domain name")]
    InvalidName,
    /// No path brought a reply. The question has not been sent in any other way.
    #[error("no oblivious path works: {0}")]
    NoPath(#[from] PathError),
    /// The answer's DNSSEC signatures are wrong or missing, by the target's check or by ours.
    #[error("the answer is bogus (extended DNS error {})", .0.code.0)]
    Bogus(ExtendedError),
    /// The target could not or would not resolve the name.
    #[error("the name was not resolved: {rcode}")]
    Unresolved {
        /// The response code, such as SERVFAIL or REFUSED.
        rcode: Rcode,
        /// The reason, if one was given.
        reason: Option<ExtendedError>,
    },
    /// The name does not exist. Only [`lookup_ip`](crate::ObliviousResolver::lookup_ip) treats that
    /// as an error.
    #[error("the name does not exist")]
    NoSuchName,
}

/// The most telling of the failures that kept a question from being answered.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(transparent)]
pub struct PathError(pub(crate) AttemptError);

/// Where a [`PathError`] arose.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// The settings allow no path, as when a relay and a target have the same address.
    Settings,
    /// The first relay cannot be reached, or does not admit this client.
    Relay,
    /// The first relay answered, but with an error of its own or of the target.
    BeyondRelay,
    /// The target's key cannot be had in a way that the settings allow, or cannot be trusted.
    Key,
    /// Nothing came back in time.
    Timeout,
}

impl PathError {
    /// Returns where the failure arose.
    pub fn fault(&self) -> Fault {
        use AttemptError::*;
        match self.0 {
            SameAddress | NoPaths => Fault::Settings,
            Relay(_) | CertificateTime(_) | Proxy(_) | Token(_) | Unauthorized
            | StaleConnection => Fault::Relay,
            Status(_) | WebPage | BadReply => Fault::BeyondRelay,
            Key(_) | KeyRejected => Fault::Key,
            Silent => Fault::Timeout,
        }
    }
}
