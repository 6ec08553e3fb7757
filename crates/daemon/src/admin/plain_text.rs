//! The admin listener's plain-text responses.

use http::{Method, StatusCode};
use odoh_transport::server::{Request, Response, response};

/// Builds a response whose body is one line of text.
pub(crate) fn text_response(status: StatusCode, line: &str) -> Response {
    response(status, Some("text/plain; charset=utf-8"), format!("{line}\n").into())
}

/// Returns a 405 response unless the request's method is GET or HEAD.
pub(super) fn refuse_unless_get(request: &Request) -> Option<Response> {
    let is_allowed = matches!(*request.method(), Method::GET | Method::HEAD);
    (!is_allowed).then(|| text_response(StatusCode::METHOD_NOT_ALLOWED, "only GET"))
}
