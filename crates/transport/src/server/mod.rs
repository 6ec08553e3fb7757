//! The HTTP server. A [`Handler`] sees only whole requests that are within the [`Limits`].

mod connection;
mod limits;

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::Tasks;
use crate::listen::{self, BindError};
use crate::tls::ServerTls;
use limits::Gate;
pub use limits::Limits;

pub type Request = http::Request<Bytes>;
pub type Response = http::Response<Bytes>;

pub trait Handler: Send + Sync + 'static {
    fn handle(&self, request: Request, peer: SocketAddr) -> BoxFuture<'_, Response>;

    /// Adds to the response for a request that the server itself turned away.
    fn explain(&self, _refusal: Refusal, _response: &mut Response) {}
}

/// Why a request did not reach its handler.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    BodyTooLarge,
    BodyIncomplete,
    BodyTooSlow,
    OverRate,
    Overloaded,
    Unauthenticated,
    Forbidden,
}

impl Refusal {
    fn status(self) -> StatusCode {
        match self {
            Self::BodyTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::BodyIncomplete => StatusCode::BAD_REQUEST,
            Self::BodyTooSlow => StatusCode::REQUEST_TIMEOUT,
            Self::OverRate => StatusCode::TOO_MANY_REQUESTS,
            Self::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
            Self::Unauthenticated => StatusCode::UNAUTHORIZED,
            Self::Forbidden => StatusCode::FORBIDDEN,
        }
    }
}

/// A response that no cache may keep.
pub fn response(status: StatusCode, media_type: Option<&'static str>, body: Bytes) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers
        .extend(media_type.map(|media_type| (CONTENT_TYPE, HeaderValue::from_static(media_type))));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-cache, no-store"));
    response
}

/// The stream of a `CONNECT` request, once its 200 response has been sent.
pub async fn tunnel(request: Request) -> Option<impl AsyncRead + AsyncWrite + Send + Unpin> {
    hyper::upgrade::on(request).await.ok().map(TokioIo::new)
}

/// One handler behind any number of listeners, which share its limits.
pub struct Server {
    handler: Arc<dyn Handler>,
    gate: Gate,
    tasks: Tasks,
}

impl Server {
    pub fn new(handler: Arc<dyn Handler>, limits: Limits, tasks: &Tasks) -> Arc<Self> {
        Arc::new(Self { handler, gate: Gate::new(limits), tasks: tasks.clone() })
    }

    /// Serves on `address` until the tasks stop. Gives the address that was bound.
    pub fn listen(
        self: &Arc<Self>,
        address: SocketAddr,
        tls: Option<ServerTls>,
    ) -> Result<SocketAddr, BindError> {
        let (listener, bound) = listen::tcp(address)?;
        let server = self.clone();
        self.tasks.spawn(async move {
            loop {
                let (stream, peer) = listen::accept(&listener).await;
                server.tasks.spawn_draining(connection::serve(
                    server.clone(),
                    stream,
                    peer,
                    tls.clone(),
                ));
            }
        });
        Ok(bound)
    }
}
