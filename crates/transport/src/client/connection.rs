//! One verified TLS connection, which speaks the HTTP version that the server chose.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::task::Context;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONTENT_LENGTH, HOST};
use http::uri::{Authority, Scheme};
use http::{Method, Request, Uri};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::error::FetchError;
use super::fetch::{ConnectedTo, Fetch, MAX_HEADER_BYTES};
use super::liveness::{Liveness, PING_AFTER};
use super::secure::Secured;
use crate::body::{self, BodyError};
use crate::h2_task::{CoalescedWrites, StreamSet};
use crate::server::Response;
use crate::tls::HTTP2;

/// The HTTP/2 flow-control window of one response. It is small because the reply to a ping has to
/// wait behind that much data.
const STREAM_WINDOW: u32 = 128 << 10;
/// How long an HTTP/2 connection may leave every request unanswered before it gets no more. A
/// connection whose handles have all been dropped, or that ignores a ping, is closed after the same
/// time.
///
/// The first two rules are needed because hyper queues requests without bound if a server allows no
/// streams.
const GIVE_UP_AFTER: Duration = Duration::from_secs(12);
/// How long a connection that has carried no response counts as new. A server has no reason to
/// close it so soon.
const NEW_FOR: Duration = Duration::from_secs(1);

/// The streams that a server is taken to allow until it has said how many (RFC 9113 §6.5.2).
pub(super) const ASSUMED_STREAMS: usize = 100;

/// A handle for sending requests on a connection. An HTTP/2 connection can have many handles.
pub(super) struct Connection {
    sender: Sender,
    peer: SocketAddr,
    /// Each handle holds one reference, so the reference count measures the load on an HTTP/2
    /// connection.
    shared: Arc<Shared>,
}

/// The state that all handles of a connection share.
struct Shared {
    /// When the first request since the latest response was sent, if there has been one.
    waiting_since: Mutex<Option<Instant>>,
    established: Instant,
    /// The server as a request names it. All requests but `CONNECT` name the same, so it is encoded
    /// once.
    authority: OnceLock<Authority>,
    has_responded: AtomicBool,
    /// The most requests that the server takes at once on this connection.
    max_streams: Arc<AtomicUsize>,
    liveness: Arc<Liveness>,
    /// Dropped with the last handle, which the connection's task notices.
    _in_use: oneshot::Sender<()>,
}

enum Sender {
    Http1(http1::SendRequest<Full<Bytes>>),
    Http2(http2::SendRequest<Full<Bytes>>),
}

impl Connection {
    /// Performs the HTTP handshake, and spawns the task that drives the connection. An HTTP/2
    /// server is sent up to `assumed_streams` at once, until it names its limit.
    pub(super) async fn establish<S>(
        secured: Secured<S>,
        assumed_streams: usize,
    ) -> Result<Self, FetchError>
    where
        S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        let Secured { stream, peer, round_trip } = secured;
        let (_in_use, all_handles_dropped) = oneshot::channel();
        let (_, session) = stream.get_ref();
        let is_http2 = session.alpn_protocol() == Some(HTTP2);
        let liveness = Liveness::new(round_trip);
        let stream = liveness.watch(stream);
        let max_streams = Arc::new(AtomicUsize::new(if is_http2 { assumed_streams } else { 1 }));
        let sender = if is_http2 {
            let stream = CoalescedWrites(stream);
            let (streams, executor) = StreamSet::new();
            let (sender, driver) = http2::Builder::new(executor)
                .timer(TokioTimer::new())
                .keep_alive_interval(PING_AFTER)
                .keep_alive_timeout(GIVE_UP_AFTER)
                .initial_max_send_streams(assumed_streams)
                .initial_stream_window_size(STREAM_WINDOW)
                .max_header_list_size(MAX_HEADER_BYTES)
                .handshake(TokioIo::new(stream))
                .await
                .map_err(FetchError::from_http)?;
            let announced = max_streams.clone();
            let mut driver = Some(driver);
            let drive = move |cx: &mut Context<'_>| {
                let Some(running) = &mut driver else { return };
                announced.store(running.current_max_send_streams(), Relaxed);
                if running.poll_unpin(cx).is_ready() {
                    // The driver holds an executor, which would keep the task running.
                    driver = None;
                }
            };
            // The task normally ends soon after the last handle is dropped. Requests that are queued
            // behind a stalled server would keep it alive, so it also has a deadline.
            let abandoned = all_handles_dropped.then(|_| sleep(GIVE_UP_AFTER));
            tokio::spawn(async {
                tokio::select! {
                    () = streams.run_beside(drive) => {}
                    () = abandoned => {}
                }
            });
            Sender::Http2(sender)
        } else {
            let (sender, driver) = http1::Builder::new()
                .max_buf_size(MAX_HEADER_BYTES as usize)
                .handshake(TokioIo::new(stream))
                .await
                .map_err(FetchError::from_http)?;
            tokio::spawn(driver.with_upgrades());
            Sender::Http1(sender)
        };
        let shared = Shared {
            waiting_since: Mutex::default(),
            established: Instant::now(),
            authority: OnceLock::new(),
            has_responded: false.into(),
            max_streams,
            liveness,
            _in_use,
        };
        Ok(Self { sender, peer, shared: shared.into() })
    }

    /// Returns another handle, if the connection can carry several requests at once.
    pub(super) fn share(&self) -> Option<Self> {
        let Sender::Http2(sender) = &self.sender else { return None };
        Some(Self {
            sender: Sender::Http2(sender.clone()),
            peer: self.peer,
            shared: self.shared.clone(),
        })
    }

    pub(super) fn is_multiplexed(&self) -> bool {
        matches!(self.sender, Sender::Http2(_))
    }

    /// Returns whether both handles belong to one connection.
    pub(super) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.shared, &other.shared)
    }

    /// Returns the number of handles: one for each request in flight, and the pool's own.
    pub(super) fn load(&self) -> usize {
        Arc::strong_count(&self.shared)
    }

    pub(super) fn max_streams(&self) -> usize {
        self.shared.max_streams.load(Relaxed)
    }

    pub(super) fn liveness(&self) -> &Arc<Liveness> {
        &self.shared.liveness
    }

    /// Returns whether the connection owes bytes that are overdue. Only HTTP/2 has the ping that
    /// tells this from a slow answer.
    pub(super) fn is_silent(&self, now: Instant) -> bool {
        self.is_multiplexed() && self.liveness().is_silent(now)
    }

    /// Returns whether the server may have closed the connection unnoticed while it was idle.
    pub(super) fn may_be_stale(&self) -> bool {
        self.shared.has_responded.load(Relaxed) || self.shared.established.elapsed() > NEW_FOR
    }

    /// Returns whether the connection has closed, or has been unresponsive for [`GIVE_UP_AFTER`].
    pub(super) fn is_closed(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) => sender.is_closed(),
            Sender::Http2(sender) => {
                let waiting = *self.shared.waiting_since.lock();
                sender.is_closed() || waiting.is_some_and(|since| since.elapsed() > GIVE_UP_AFTER)
            }
        }
    }

    /// Builds the request in the form that this connection's HTTP version requires.
    fn build_request(&self, fetch: &Fetch) -> http::Result<Request<Full<Bytes>>> {
        let url = &fetch.url;
        let mut request = Request::new(Full::new(fetch.body.clone()));
        *request.method_mut() = fetch.method.clone();
        *request.headers_mut() = fetch.headers.clone();
        if fetch.method == Method::POST {
            request.headers_mut().insert(CONTENT_LENGTH, fetch.body.len().into());
        }
        let is_tunnel = fetch.method == Method::CONNECT;
        // `CONNECT` requires the port, even if it is 443 (RFC 9110 §9.3.6).
        let authority = match self.shared.authority.get() {
            _ if is_tunnel => format!("{}:{}", url.authority.host, url.authority.port).parse()?,
            Some(known) => known.clone(),
            None => {
                let encoded: Authority = url.authority.to_string().parse()?;
                self.shared.authority.get_or_init(|| encoded).clone()
            }
        };
        if !self.is_multiplexed() {
            request.headers_mut().insert(HOST, authority.as_str().parse()?);
        }
        *request.uri_mut() = match self.sender {
            _ if is_tunnel => authority.into(),
            Sender::Http1(_) => url.path.clone().into(),
            Sender::Http2(_) => Uri::builder()
                .scheme(Scheme::HTTPS)
                .authority(authority)
                .path_and_query(url.path.clone())
                .build()?,
        };
        Ok(request)
    }

    /// Sends a request, and waits for the response's headers.
    async fn send(&mut self, fetch: &Fetch) -> Result<http::Response<Incoming>, FetchError> {
        let request = self.build_request(fetch).map_err(|_| FetchError::Protocol)?;
        let response = match &mut self.sender {
            Sender::Http1(sender) => match sender.ready().await {
                Ok(()) => sender.send_request(request).await,
                Err(error) => Err(error),
            },
            Sender::Http2(sender) => sender.send_request(request).await,
        };
        response.map_err(FetchError::from_http)
    }

    /// Sends a request, and reads the whole response. The caller applies the timeout.
    pub(super) async fn exchange(&mut self, fetch: &Fetch) -> Result<Response, FetchError> {
        self.shared.waiting_since.lock().get_or_insert_with(Instant::now);
        let liveness = self.liveness().clone();
        let _waiting = liveness.begin_request();
        let (mut head, body) = self.send(fetch).await?.into_parts();
        *self.shared.waiting_since.lock() = None;
        self.shared.has_responded.store(true, Relaxed);
        if fetch.is_tunnel_opened_by(head.status) {
            // What follows belongs to the tunnel, and is not a body.
            return Ok(Response::from_parts(head, Bytes::new()));
        }
        // hyper accepts any three digits, but a final status is from 200 to 599 (RFC 9110 §15).
        if !(200..600).contains(&head.status.as_u16()) {
            return Err(FetchError::Protocol);
        }
        let body = body::read(body, fetch.max_response).await.map_err(|error| match error {
            BodyError::TooLarge => FetchError::ResponseTooLarge,
            BodyError::Incomplete => FetchError::ResponseIncomplete,
        })?;
        head.extensions.insert(ConnectedTo(self.peer));
        Ok(Response::from_parts(head, body))
    }
}
