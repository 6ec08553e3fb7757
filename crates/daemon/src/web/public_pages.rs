//! Serves `/` and `/health` on the public listener of a relay or target.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, OnceLock};

use futures_util::future::BoxFuture;
use http::header::{CONTENT_SECURITY_POLICY, X_CONTENT_TYPE_OPTIONS};
use http::request::Parts;
use http::{HeaderValue, Method, StatusCode, Uri};
use odoh_transport::Authority;
use odoh_transport::server::{Handler, Refusal, Request, Response, response};
use parking_lot::RwLock;

use super::front_page;
use super::listing::Listing;
use crate::admin::text_response;
use crate::readiness::Readiness;

/// The URL path at which uptime monitors ask whether the server is ready.
pub const HEALTH_PATH: &str = "/health";

/// A handler that answers for the two pages, and passes every other request on.
pub(super) struct PublicPages {
    pub(super) inner: Arc<dyn Handler>,
    pub(super) listing: RwLock<Listing>,
    /// The host and port that clients connect to. It is set once the listeners are bound.
    pub(super) host: OnceLock<Authority>,
    pub(super) readiness: Readiness,
}

enum Page {
    Front,
    Health,
}

impl Page {
    fn requested_by(method: &Method, uri: &Uri) -> Option<Self> {
        match uri.path() {
            _ if !matches!(*method, Method::GET | Method::HEAD) => None,
            // With parameters, `/` is a request to the relay.
            "/" if uri.query().is_none_or(str::is_empty) => Some(Self::Front),
            HEALTH_PATH => Some(Self::Health),
            _ => None,
        }
    }
}

impl PublicPages {
    fn front(&self) -> Response {
        let html = front_page::render(&self.listing.read(), self.host.get());
        let mut page = response(StatusCode::OK, Some("text/html; charset=utf-8"), html.into());
        let headers = page.headers_mut();
        headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(front_page::POLICY));
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        page
    }

    fn health(&self) -> Response {
        match self.readiness.problem() {
            Some(problem) => text_response(StatusCode::SERVICE_UNAVAILABLE, problem),
            None => text_response(StatusCode::OK, "ok"),
        }
    }
}

impl Handler for PublicPages {
    fn handle(&self, request: Request, peer: SocketAddr) -> BoxFuture<'_, Response> {
        let page = match Page::requested_by(request.method(), request.uri()) {
            None => return self.inner.handle(request, peer),
            Some(Page::Front) => self.front(),
            Some(Page::Health) => self.health(),
        };
        Box::pin(async { page })
    }

    fn admit_request(&self, head: &Parts, client: IpAddr) -> Option<Result<(), Refusal>> {
        match Page::requested_by(&head.method, &head.uri) {
            // An uptime monitor has no token.
            Some(Page::Health) => Some(Ok(())),
            _ => self.inner.admit_request(head, client),
        }
    }

    fn explain(&self, refusal: Refusal, response: &mut Response) {
        self.inner.explain(refusal, response);
    }
}
