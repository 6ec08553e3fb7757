//! The HTTP server. A [`Handler`] sees only whole requests that are within the [`Limits`].
//! Listeners of other protocols come under the same rules, by seating each connection as a [`Guest`].

mod admission;
mod connection;
mod connection_table;
mod counters;
mod deadlines;
mod limits;
mod metrics;
mod proxies;
mod request;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, StatusCode};
use hyper_util::rt::TokioIo;
use parking_lot::RwLock;
use prometheus_client::registry::Registry;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::Tasks;
use crate::listen::{self, BindError};
use crate::rate::PerSource;
use crate::tls::ServerTls;
pub use admission::{Guest, Permit};
use connection_table::Roster;
use counters::Tally;
pub use limits::Limits;
use metrics::Metrics;
pub use proxies::Proxies;

pub type Request = http::Request<Bytes>;
pub type Response = http::Response<Bytes>;

pub trait Handler: Send + Sync + 'static {
    fn handle(&self, request: Request, peer: SocketAddr) -> BoxFuture<'_, Response>;

    /// Decides who may send a request, in place of the server's [`Admission`]. `None` leaves it to that.
    fn admit_request(
        &self,
        _head: &http::request::Parts,
        _client: IpAddr,
    ) -> Option<Result<(), Refusal>> {
        None
    }

    /// Adds to the response for a request that the server itself turned away.
    fn explain(&self, _refusal: Refusal, _response: &mut Response) {}
}

/// Why a request did not reach its handler.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    BodyTooLarge,
    Malformed,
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
            Self::Malformed => StatusCode::BAD_REQUEST,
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

/// Lets caches keep a response for so many seconds.
pub fn cacheable(mut response: Response, seconds: u64) -> Response {
    if let Ok(caching) = HeaderValue::try_from(format!("max-age={seconds}")) {
        response.headers_mut().insert(CACHE_CONTROL, caching);
    }
    response
}

/// The stream of a `CONNECT` request, once its 200 response has been sent.
pub async fn tunnel(request: Request) -> Option<impl AsyncRead + AsyncWrite + Send + Unpin> {
    hyper::upgrade::on(request).await.ok().map(TokioIo::new)
}

/// Decides who may use a private server.
pub trait Admission: Send + Sync {
    fn admit(&self, headers: &HeaderMap, client: IpAddr) -> Result<(), Refusal>;
}

/// All that can be changed while a server runs.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Rules {
    pub limits: Limits,
    pub proxies: Proxies,
    /// `None` admits everyone.
    pub admission: Option<Arc<dyn Admission>>,
}

struct InForce {
    rules: Rules,
    rates: Option<PerSource>,
}

impl From<Rules> for InForce {
    fn from(rules: Rules) -> Self {
        Self { rates: rules.limits.rate().map(PerSource::new), rules }
    }
}

/// One handler behind any number of listeners, which share its rules.
pub struct Server {
    handler: Arc<dyn Handler>,
    in_force: RwLock<Arc<InForce>>,
    roster: Arc<Roster>,
    connections: Tally,
    requests: Tally,
    slow_bodies: Tally,
    large_responses: Tally,
    metrics: Metrics,
    tasks: Tasks,
}

impl Server {
    pub fn new(handler: Arc<dyn Handler>, rules: Rules, tasks: &Tasks) -> Arc<Self> {
        let (in_force, tasks) = (RwLock::new(Arc::new(rules.into())), tasks.clone());
        let (roster, connections, requests, slow_bodies, large_responses) = Default::default();
        Arc::new(Self {
            handler,
            in_force,
            roster,
            connections,
            requests,
            slow_bodies,
            large_responses,
            metrics: Metrics::new(),
            tasks,
        })
    }

    /// They hold from the next request on, also on connections that are open.
    pub fn set_rules(&self, rules: Rules) {
        *self.in_force.write() = Arc::new(rules.into());
    }

    fn in_force(&self) -> Arc<InForce> {
        self.in_force.read().clone()
    }

    pub fn register_metrics(&self, registry: &mut Registry) {
        self.metrics.register(registry);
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
