//! The types with which a role extends the admin listener's JSON API.

use odoh_transport::server::Request;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::fs::state::StateError;

/// The path prefix of every API request.
pub(super) const API_PREFIX: &str = "/api/";

/// A role's own panels on the dashboard, and the API calls behind them.
pub trait Panels: Send + Sync {
    /// Returns the role's additional members of the `/api/status` object.
    fn status(&self) -> Map<String, Value>;

    /// Handles a request under `/api/` other than `GET /api/status`, and returns the response body.
    ///
    /// The call runs on a thread that may block.
    fn call(&self, request: &ApiRequest<'_>) -> Result<Value, ApiError>;
}

/// A request to the JSON API that has passed the host, origin and token checks.
pub struct ApiRequest<'a>(pub(super) &'a Request);

impl ApiRequest<'_> {
    /// Returns the HTTP method, and the part of the URL's path after `/api/`.
    pub fn route(&self) -> (&str, &str) {
        (self.0.method().as_str(), self.0.uri().path().trim_start_matches(API_PREFIX))
    }

    /// Returns the decoded value of the first query parameter named `wanted`.
    pub fn parameter(&self, wanted: &str) -> Option<String> {
        let mut pairs = form_urlencoded::parse(self.0.uri().query()?.as_bytes());
        pairs.find(|(name, _)| name == wanted).map(|(_, value)| value.into())
    }

    /// Parses the request body as JSON. A body that does not fit `T` is a bad request.
    pub fn body<T: DeserializeOwned>(&self) -> Result<T, ApiError> {
        serde_json::from_slice(self.0.body())
            .map_err(|error| ApiError::BadRequest(error.to_string()))
    }

    /// Parses a body whose members are all optional. Any body but a JSON object gives the default.
    pub fn options<T: DeserializeOwned + Default>(&self) -> Result<T, ApiError> {
        match self.0.body().trim_ascii_start() {
            [b'{', ..] => self.body(),
            _ => Ok(T::default()),
        }
    }
}

/// The reason why an API request failed, which decides its HTTP status.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ApiError {
    /// The API has no call with the request's method and path (404).
    #[error("there is no such call")]
    NoSuchCall,
    /// A parameter or the body is invalid (400).
    #[error("{0}")]
    BadRequest(String),
    /// Something that the call needs is out of reach for now (503).
    #[error("{0}")]
    Unavailable(String),
    /// The daemon could not read or write a state file (500).
    #[error(transparent)]
    State(#[from] StateError),
}
