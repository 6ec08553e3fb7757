//! Access control for the dashboard: keeps out other web sites and other machines.

use data_encoding::BASE64;
use http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};
use odoh_formats::Host;
use odoh_transport::Authority;
use odoh_transport::server::{Request, Response};

use super::plain_text::text_response;
use crate::tokens::Tokens;

#[derive(Default)]
pub(super) struct Guard {
    pub(super) tokens: Option<Tokens>,
    pub(super) hosts: Vec<Host>,
}

impl Guard {
    /// Returns the response that refuses `request`, or `None` if the request is allowed.
    pub(super) fn refusal(&self, request: &Request, is_on_loopback: bool) -> Option<Response> {
        let forbid = |problem| Some(text_response(StatusCode::FORBIDDEN, problem));
        // HTTP/2 puts the host in the URI, and HTTP/1.1 in a header.
        let authority = request.uri().authority().map(|authority| authority.as_str());
        let host = authority.or(header(request, HOST.as_str())).unwrap_or_default();
        if !self.allows_host(host) {
            return forbid("open this page by its address, or list the name under admin.hosts");
        }
        if is_cross_site(request, host) {
            return forbid("requests from other sites are refused");
        }
        match &self.tokens {
            None if is_on_loopback => None,
            None => forbid("set admin.token_file to use the dashboard on this address"),
            Some(tokens) => {
                let token = header(request, AUTHORIZATION.as_str()).and_then(parse_token);
                let is_known = token.is_some_and(|token| tokens.contains(&token));
                (!is_known).then(ask_for_token)
            }
        }
    }

    /// Allows addresses, `localhost` and the configured names. Any other name could be one that an
    /// attacker has pointed at this machine (DNS rebinding).
    fn allows_host(&self, host: &str) -> bool {
        host.parse().is_ok_and(|Authority { host, .. }| match &host {
            Host::Address(_) => true,
            Host::Name(name) => &**name == "localhost" || self.hosts.contains(&host),
        })
    }
}

/// Returns a header's value. A value that is not text counts as empty rather than as absent, so
/// that it cannot skip a check.
fn header<'a>(request: &'a Request, name: &str) -> Option<&'a str> {
    Some(request.headers().get(name)?.to_str().unwrap_or_default())
}

/// Returns whether a page of another site made the browser send `request`.
fn is_cross_site(request: &Request, host: &str) -> bool {
    let is_own = |origin: &str| {
        origin.split_once("://").is_some_and(|(_, authority)| authority.eq_ignore_ascii_case(host))
    };
    let has_other_origin = header(request, ORIGIN.as_str()).is_some_and(|origin| !is_own(origin));
    let is_fetched_by_other_site =
        matches!(header(request, "sec-fetch-site"), Some("cross-site" | "same-site"));
    // A link on another site may open the page itself, but nothing else.
    has_other_origin || (is_fetched_by_other_site && request.uri().path() != "/")
}

/// Builds the 401 response that makes a browser ask its user for a password.
fn ask_for_token() -> Response {
    let hint = "give the token as the password, or as a bearer token";
    let mut response = text_response(StatusCode::UNAUTHORIZED, hint);
    let challenge = HeaderValue::from_static("Basic realm=\"odoh\"");
    response.headers_mut().insert(WWW_AUTHENTICATE, challenge);
    response
}

/// Extracts the token from an `Authorization` header: a bearer token, or the password of Basic
/// authentication, whose user name is ignored.
fn parse_token(authorization: &str) -> Option<String> {
    let (scheme, credentials) = authorization.split_once(' ')?;
    match &*scheme.to_ascii_lowercase() {
        "bearer" => Some(credentials.trim().into()),
        "basic" => {
            let pair =
                String::from_utf8(BASE64.decode(credentials.trim().as_bytes()).ok()?).ok()?;
            let (_user, password) = pair.split_once(':')?;
            Some(password.into())
        }
        _ => None,
    }
}
