//! Keeps other web sites, and other machines, away from the dashboard.

use data_encoding::BASE64;
use http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use odoh_formats::Host;
use odoh_transport::Authority;
use odoh_transport::server::{Request, Response};

use super::text;
use crate::tokens::Tokens;

#[derive(Default)]
pub(super) struct Guard {
    pub(super) tokens: Option<Tokens>,
    pub(super) hosts: Vec<Host>,
}

impl Guard {
    pub(super) fn refusal(&self, request: &Request, is_on_loopback: bool) -> Option<Response> {
        let header = |name: &str| Some(request.headers().get(name)?.to_str().unwrap_or_default());
        let host = request
            .uri()
            .authority()
            .map(|at| at.as_str())
            .or(header(HOST.as_str()))
            .unwrap_or_default();
        let is_own = |origin: &str| {
            origin.split_once("://").is_some_and(|(_, at)| at.eq_ignore_ascii_case(host))
        };
        // A link from another site may open the page. Nothing else may come from one.
        let is_from_elsewhere = header(ORIGIN.as_str()).is_some_and(|origin| !is_own(origin))
            || (request.uri().path() != "/"
                && matches!(header("sec-fetch-site"), Some("cross-site" | "same-site")));
        let problem = match &self.tokens {
            _ if !self.answers_to(host) => {
                "open this page by its address, or list the name under admin.hosts"
            }
            _ if is_from_elsewhere => "requests from other sites are refused",
            None if !is_on_loopback => "set admin.token_file to use the dashboard on this address",
            Some(tokens)
                if !header(AUTHORIZATION.as_str())
                    .and_then(token_in)
                    .is_some_and(|token| tokens.has(&token)) =>
            {
                let mut challenge = text(
                    StatusCode::UNAUTHORIZED,
                    "give the token as the password, or as a bearer token",
                );
                challenge
                    .headers_mut()
                    .insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"odoh\""));
                return Some(challenge);
            }
            _ => return None,
        };
        Some(text(StatusCode::FORBIDDEN, problem))
    }

    /// Any other name could be one that a stranger has pointed at this machine (DNS rebinding).
    fn answers_to(&self, host: &str) -> bool {
        host.parse().is_ok_and(|Authority { host, .. }| match &host {
            Host::Address(_) => true,
            Host::Name(name) => &**name == "localhost" || self.hosts.contains(&host),
        })
    }
}

/// A browser asks its user for a password. The user name does not count.
fn token_in(authorization: &str) -> Option<String> {
    let (scheme, credentials) = authorization.split_once(' ')?;
    match &*scheme.to_ascii_lowercase() {
        "bearer" => Some(credentials.trim().into()),
        "basic" => {
            let pair =
                String::from_utf8(BASE64.decode(credentials.trim().as_bytes()).ok()?).ok()?;
            Some(pair.split_once(':')?.1.into())
        }
        _ => None,
    }
}
