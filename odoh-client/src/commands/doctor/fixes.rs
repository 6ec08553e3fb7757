//! The likeliest fix for each failure.

use http::StatusCode;
use odoh_transport::client::{FetchError, ProxyError};

use crate::oblivious::error::{AttemptError, KeyError};

/// Describes an error, followed by its likeliest fix.
pub(super) fn explain_with_fix(error: &AttemptError) -> String {
    use FetchError::{Certificate, Lookup, LookupTimeout};
    let fix = match error {
        AttemptError::Relay(Lookup | LookupTimeout)
        | AttemptError::Key(KeyError::Direct(Lookup | LookupTimeout)) => {
            "check the name, pin its address under [outbound] hosts, or set [outbound] bootstrap"
        }
        AttemptError::Relay(Certificate)
        | AttemptError::Key(
            KeyError::Direct(Certificate)
            | KeyError::InTunnel(Certificate)
            | KeyError::Proxy(ProxyError::Inside(Certificate)),
        ) => "check this machine's clock. For a private CA, add it to [outbound] ca_files",
        AttemptError::Relay(_) => "check the URL and this machine's network, or use another relay",
        AttemptError::Token(_) | AttemptError::Unauthorized => {
            "check the relay's token_file or token_api"
        }
        AttemptError::Status { status: StatusCode::FORBIDDEN, .. }
        | AttemptError::Key(KeyError::NoCopy { status: StatusCode::FORBIDDEN, .. }) => {
            "the relay's [targets] ports, allow or private_networks must admit this target"
        }
        AttemptError::Status { status: StatusCode::NOT_FOUND, .. } => {
            "check the paths of the relay and the target"
        }
        AttemptError::SameAddress => "use another operator's relay, or set allow_same_operator",
        AttemptError::Key(KeyError::NoTunnel) => {
            "use a relay with the key tunnel, set [privacy] key_proxy, or accept key_fetch = \"direct\""
        }
        AttemptError::Key(KeyError::Disputed) => {
            "use another relay. If that one disputes the key too, drop the target"
        }
        AttemptError::Key(KeyError::Inconsistent) => {
            "try again, as the key may just have changed. If it stays so, drop the target"
        }
        AttemptError::Key(KeyError::Proxy(_)) => {
            "check that the proxy in [privacy] key_proxy is running"
        }
        AttemptError::Key(KeyError::Resting) => {
            "none is needed. The daemon fetches the key within an hour"
        }
        AttemptError::Key(KeyError::NoSuchSuite) => "set `suite` to one that the target has",
        _ => "check the URLs of the relay and the target, or use others",
    };
    format!("{error}.\n    Fix: {fix}.")
}
