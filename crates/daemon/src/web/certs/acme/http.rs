//! Lets the ACME library use our HTTPS client, and keeps what it would lose of an error response.

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{RETRY_AFTER, USER_AGENT};
use http::{HeaderValue, Method, StatusCode};
use http_body_util::{BodyExt, Full};
use instant_acme::{BodyWrapper, BytesResponse, Error, HttpClient, Problem};
use odoh_transport::client::{Client, Fetch};
use odoh_transport::server::Response;
use parking_lot::Mutex;

use super::schedule::{DEFAULT_WINDOW_CHECK, parse_retry_after};

/// The `User-Agent` header, which RFC 8555 §6.1 requires.
const AGENT: HeaderValue = HeaderValue::from_static(concat!("odoh/", env!("CARGO_PKG_VERSION")));

/// An HTTPS client with the operator's roots and pinned hosts. Clones share their state.
#[derive(Clone)]
pub(super) struct HttpAdapter(Arc<Shared>);

struct Shared {
    client: Client,
    /// The `Retry-After` of the latest error response that had one.
    retry_after: Mutex<Option<Duration>>,
}

impl HttpAdapter {
    pub(super) fn new(client: Client) -> Self {
        Self(Arc::new(Shared { client, retry_after: Mutex::default() }))
    }

    /// Returns the wait that the CA has asked for with an error since the previous call.
    pub(super) fn take_retry_after(&self) -> Option<Duration> {
        self.0.retry_after.lock().take()
    }

    async fn send(self, request: http::Request<BodyWrapper<Bytes>>) -> Result<Response, Error> {
        let (head, body) = request.into_parts();
        let body = body.collect().await.map_err(other)?.to_bytes();
        let is_get = head.method == Method::GET;
        let mut fetch = Fetch::new(head.method, head.uri.to_string().parse().map_err(other)?, body);
        fetch.headers = head.headers;
        fetch.headers.insert(USER_AGENT, AGENT);
        let mut response = self.0.client.fetch(&fetch).await.map_err(other)?;

        let header = response.headers_mut().remove(RETRY_AFTER);
        let wait =
            header.and_then(|value| parse_retry_after(value.to_str().ok()?, SystemTime::now()));
        let status = response.status();
        if status.is_client_error() || status.is_server_error() {
            let mut retry_after = self.0.retry_after.lock();
            *retry_after = wait.or(*retry_after);
            // The library handles a 400 to a POST itself, as that may ask for a fresh nonce.
            if is_get || status != StatusCode::BAD_REQUEST {
                return Err(problem_in(&response).into());
            }
        }
        // The library would panic on a huge value, and rejects renewal information without one.
        if let Some(wait) = wait.or(is_get.then_some(DEFAULT_WINDOW_CHECK)) {
            response.headers_mut().insert(RETRY_AFTER, wait.as_secs().into());
        }
        Ok(response)
    }
}

/// Returns the problem document of an error response, or one that names the status if it has none.
fn problem_in(response: &Response) -> Problem {
    let status = response.status();
    let parsed = serde_json::from_slice::<Problem>(response.body()).ok();
    let mut problem =
        parsed.unwrap_or(Problem { r#type: None, detail: None, status: None, subproblems: vec![] });
    problem.status = Some(status.as_u16());
    problem.detail.get_or_insert_with(|| format!("HTTP status {status}"));
    problem
}

fn other(error: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::Other(Box::new(error))
}

impl HttpClient for HttpAdapter {
    fn request(
        &self,
        request: http::Request<BodyWrapper<Bytes>>,
    ) -> Pin<Box<dyn Future<Output = Result<BytesResponse, Error>> + Send>> {
        let sending = self.clone().send(request);
        Box::pin(async { Ok(sending.await?.map(Full::new).into()) })
    }
}
