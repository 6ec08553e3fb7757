//! The dashboard's static files, which are compiled into the program.

use http::StatusCode;
use odoh_transport::server::{Request, Response, response};

use super::plain_text::{refuse_unless_get, text_response};

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each file's URL path, media type and content.
const FILES: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/dashboard.css", "text/css; charset=utf-8", include_str!("dashboard.css")),
    ("/dashboard.js", SCRIPT, include_str!("dashboard.js")),
    ("/common.js", SCRIPT, include_str!("common.js")),
    ("/overview.js", SCRIPT, include_str!("overview.js")),
    ("/server.js", SCRIPT, include_str!("server.js")),
    ("/names.js", SCRIPT, include_str!("names.js")),
    ("/client.js", SCRIPT, include_str!("client.js")),
    ("/icon.svg", "image/svg+xml", include_str!("icon.svg")),
];

/// The page's Content Security Policy. It forbids resources from other origins, inline scripts,
/// markup built from strings, and framing by another page.
pub(super) const POLICY: &str = "default-src 'self'; base-uri 'none'; form-action 'none'; \
                                 frame-ancestors 'none'; require-trusted-types-for 'script'";

pub(super) fn serve(request: &Request) -> Response {
    if let Some(refusal) = refuse_unless_get(request) {
        return refusal;
    }
    match FILES.iter().find(|(path, ..)| *path == request.uri().path()) {
        Some(&(_, media_type, content)) => {
            response(StatusCode::OK, Some(media_type), content.into())
        }
        None => text_response(StatusCode::NOT_FOUND, "try /, /healthz, /readyz or /metrics"),
    }
}
