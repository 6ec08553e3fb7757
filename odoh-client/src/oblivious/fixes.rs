//! The likeliest fix for each failure, for the log and for `doctor`.

use http::StatusCode;
use odoh_transport::client::{FetchError, ProxyError};

use super::error::{AttemptError, ErrorResponse, KeyError, Responder};
use super::keys::fetch::key_url;
use super::paths::Path;
use crate::servers::endpoint::{Relay, Target};

/// The servers that a failed request was meant for.
#[derive(Clone, Copy)]
pub(crate) struct Servers<'a> {
    pub(crate) relay: Option<&'a Relay>,
    pub(crate) target: Option<&'a Target>,
}

impl<'a> From<&'a Path> for Servers<'a> {
    fn from(path: &'a Path) -> Self {
        Self { relay: Some(&path.first.relay), target: Some(&path.target) }
    }
}

impl Servers<'_> {
    fn relay_url(self) -> String {
        self.relay.map_or("the relay's URL".into(), |relay| relay.party.location.url.to_string())
    }

    fn target_url(self) -> String {
        self.target
            .map_or("the target's URL".into(), |target| target.party.location.url.to_string())
    }

    fn key_url(self) -> String {
        self.target.map_or("the target's key path".into(), |target| key_url(target).to_string())
    }

    fn check_relay_path(self) -> String {
        format!("check the path in {}. A relay's is usually /proxy", self.relay_url())
    }

    fn check_target_path(self) -> String {
        format!("check the path in {}. A target's is usually /dns-query", self.target_url())
    }

    fn check_both_paths(self) -> String {
        format!("check the paths in {} and {}", self.relay_url(), self.target_url())
    }

    fn check_key_path(self) -> String {
        format!(
            "{} must serve a key list, and not a web page. Check that this host is an ODoH target, \
             and that a web server before it passes that path on",
            self.key_url()
        )
    }

    fn check_allow_list(self) -> String {
        format!(
            "the relay {} does not admit the target {}, or this client. Use a target that it allows, \
             or have its operator change [targets] allow, ports or private_networks, or [access]",
            self.relay_url(),
            self.target_url()
        )
    }
}

/// Returns the fix for an error that has a likely cause. Any passing outage can cause the others.
pub(crate) fn specific_fix(error: &AttemptError, servers: Servers<'_>) -> Option<String> {
    use FetchError::{Certificate, Lookup, LookupTimeout};
    let fix = match error {
        AttemptError::Relay(Lookup | LookupTimeout) => FIND_HOST,
        AttemptError::Relay(Certificate) => TRUST_CERTIFICATE,
        AttemptError::CertificateTime(_) => {
            "set this machine's clock. If it is right, tell the relay's operator"
        }
        AttemptError::Proxy(ProxyError::NoConnection) => {
            "check that the proxy in [outbound] may connect to the relay, and that the relay is up"
        }
        AttemptError::Proxy(_) => "check the scheme, address and password of [outbound] proxy",
        AttemptError::Token(_) | AttemptError::Unauthorized => {
            "check the relay's token_file or token_api"
        }
        AttemptError::SameAddress => "use another operator's relay, or set allow_same_operator",
        AttemptError::WebPage => return Some(servers.check_both_paths()),
        AttemptError::Status(response) => return fix_for_status(response, servers),
        AttemptError::Key(error) => return fix_for_key(error, servers),
        AttemptError::Relay(_)
        | AttemptError::StaleConnection
        | AttemptError::KeyRejected
        | AttemptError::BadReply
        | AttemptError::NoPaths
        | AttemptError::Silent => return None,
    };
    Some(fix.into())
}

const FIND_HOST: &str =
    "check the name, pin its address under [outbound] hosts, or set [outbound] bootstrap";
const TRUST_CERTIFICATE: &str =
    "check this machine's clock. For a private CA, add it to [outbound] ca_files";

fn fix_for_status(response: &ErrorResponse, servers: Servers<'_>) -> Option<String> {
    let is_wrong_path =
        matches!(response.status, StatusCode::NOT_FOUND | StatusCode::METHOD_NOT_ALLOWED)
            || response.status.is_redirection();
    match (response.from, response.status) {
        (Responder::Relay, _) if is_wrong_path => Some(servers.check_relay_path()),
        (Responder::Target, _) if is_wrong_path => Some(servers.check_target_path()),
        _ if is_wrong_path => Some(servers.check_both_paths()),
        (Responder::Target, StatusCode::FORBIDDEN) => Some(format!(
            "{} does not admit this relay. Use another relay or target",
            servers.target_url()
        )),
        (_, StatusCode::FORBIDDEN) => Some(servers.check_allow_list()),
        _ => None,
    }
}

fn fix_for_key(error: &KeyError, servers: Servers<'_>) -> Option<String> {
    use FetchError::{Certificate, Lookup, LookupTimeout, ResponseTooLarge};
    let fix = match error {
        KeyError::Direct(Lookup | LookupTimeout) => FIND_HOST,
        KeyError::Direct(Certificate)
        | KeyError::InTunnel(Certificate)
        | KeyError::Proxy(ProxyError::Inside(Certificate)) => TRUST_CERTIFICATE,
        KeyError::Status(status) if status.is_server_error() => return None,
        KeyError::WebPage
        | KeyError::Unreadable
        | KeyError::Status(_)
        | KeyError::Direct(ResponseTooLarge)
        | KeyError::InTunnel(ResponseTooLarge)
        | KeyError::Proxy(ProxyError::Inside(ResponseTooLarge)) => {
            return Some(servers.check_key_path());
        }
        KeyError::NoCopy(response) => {
            return match response.cause.as_deref() {
                Some("http_protocol_error" | "http_response_body_size") => {
                    Some(servers.check_key_path())
                }
                _ => fix_for_status(response, servers),
            };
        }
        KeyError::TunnelRefused(StatusCode::FORBIDDEN) => return Some(servers.check_allow_list()),
        KeyError::NoTunnel => {
            "use a relay with the key tunnel, set [privacy] key_proxy, or accept key_fetch = \"direct\""
        }
        KeyError::Disputed => {
            "use another relay. If that one disputes the key too, drop the target"
        }
        KeyError::Inconsistent => {
            "try again, as the key may just have changed. If it stays so, drop the target"
        }
        KeyError::Proxy(_) => "check that the proxy in [privacy] key_proxy is running",
        KeyError::Resting => "none is needed. The daemon fetches the key within an hour",
        KeyError::NoSuchSuite => "set `suite` to one that the target has",
        KeyError::TunnelRefused(_) | KeyError::Direct(_) | KeyError::InTunnel(_) => return None,
    };
    Some(fix.into())
}

/// Describes an error for `doctor`, followed by its likeliest fix.
pub(crate) fn explain_with_fix(error: &AttemptError, servers: Servers<'_>) -> String {
    let fix = specific_fix(error, servers).unwrap_or_else(|| match error {
        AttemptError::Relay(_) => {
            "check the URL and this machine's network, or use another relay".into()
        }
        _ => "check the URLs of the relay and the target, or use others".into(),
    });
    format!("{error}.\n    Fix: {fix}.")
}
