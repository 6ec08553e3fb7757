//! One verified TLS connection, speaking whichever HTTP the server chose.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONTENT_LENGTH, HOST};
use http::uri::Scheme;
use http::{Method, Request, Uri};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper::rt::Executor;
use hyper_util::rt::{TokioIo, TokioTimer};
use odoh_formats::Host;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use super::dial::CONNECT_TIMEOUT;
use super::{ConnectedTo, Fetch, FetchError};
use crate::body::{self, BodyError};
use crate::h2_task::{Gathering, Streams};
use crate::server::Response;
use crate::tls::{ClientTls, HTTP2, pin_of};

/// While a request waits, a connection that has been silent for this long is pinged. That tells a
/// dead connection from a slow answer.
const PING_AFTER: Duration = Duration::from_millis(700);
/// Then it has this long to reply: several round trips on a poor mobile link.
const PING_TIMEOUT: Duration = Duration::from_millis(1_500);

/// For a response's headers.
const HEADER_BYTES: u32 = 32 << 10;

/// What a server may send ahead for one response. A ping's reply has to wait behind it.
const STREAM_WINDOW: u32 = 128 << 10;
/// A connection that has responded to nothing for this long gets no more requests, and one that no one
/// holds is cut after as long. If a server allows no streams, hyper queues requests without bound.
const GIVE_UP_AFTER: Duration = Duration::from_secs(12);

pub(super) struct Connection {
    sender: Sender,
    peer: SocketAddr,
    /// Each clone holds one, so the count of these is the load on an HTTP/2 connection.
    users: Arc<Shared>,
}

struct Shared {
    /// When the first request since the last response was sent.
    waiting_since: Mutex<Option<Instant>>,
    _in_use: oneshot::Sender<()>,
}

enum Sender {
    Http1(http1::SendRequest<Full<Bytes>>),
    Http2(http2::SendRequest<Full<Bytes>>),
}

/// Verifies the server's certificate, and that its chain has one of the `pins` if there are any.
pub(super) async fn handshake<S: AsyncRead + AsyncWrite + Unpin>(
    stream: S,
    host: &Host,
    tls: &ClientTls,
    pins: &[[u8; 32]],
) -> Result<TlsStream<S>, FetchError> {
    let name = match host {
        Host::Name(name) => {
            ServerName::try_from(name.to_string()).map_err(|_| FetchError::Lookup)?
        }
        Host::Address(address) => (*address).into(),
    };
    let handshake =
        timeout(CONNECT_TIMEOUT, TlsConnector::from(tls.config()).connect(name, stream));
    let stream = handshake.await.map_err(|_| FetchError::ConnectTimeout)?;
    let stream = stream.map_err(|error| FetchError::handshaking(&error))?;
    let chain = stream.get_ref().1.peer_certificates().unwrap_or_default();
    let is_pinned = chain.iter().filter_map(|link| pin_of(link)).any(|pin| pins.contains(&pin));
    if pins.is_empty() || is_pinned { Ok(stream) } else { Err(FetchError::Certificate) }
}

impl Connection {
    pub(super) async fn establish<S>(
        stream: S,
        peer: SocketAddr,
        host: &Host,
        tls: &ClientTls,
        pins: &[[u8; 32]],
    ) -> Result<Self, FetchError>
    where
        S: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        let stream = handshake(stream, host, tls, pins).await?;
        let (_in_use, unused) = oneshot::channel();
        let sender = if stream.get_ref().1.alpn_protocol() == Some(HTTP2) {
            let (streams, executor) = Streams::new();
            let (sender, driver) = http2::Builder::new(executor.clone())
                .timer(TokioTimer::new())
                .keep_alive_interval(PING_AFTER)
                .keep_alive_timeout(PING_TIMEOUT)
                .initial_stream_window_size(STREAM_WINDOW)
                .max_header_list_size(HEADER_BYTES)
                .handshake(TokioIo::new(Gathering(stream)))
                .await
                .map_err(FetchError::exchanging)?;
            executor.execute(driver.map(drop));
            let abandoned = unused.then(|_| sleep(GIVE_UP_AFTER));
            tokio::spawn(async {
                tokio::select! {
                    () = streams.run() => {}
                    () = abandoned => {}
                }
            });
            Sender::Http2(sender)
        } else {
            let (sender, driver) = http1::Builder::new()
                .max_buf_size(HEADER_BYTES as usize)
                .handshake(TokioIo::new(stream))
                .await
                .map_err(FetchError::exchanging)?;
            tokio::spawn(driver.with_upgrades());
            Sender::Http1(sender)
        };
        Ok(Self {
            sender,
            peer,
            users: Arc::new(Shared { waiting_since: Mutex::default(), _in_use }),
        })
    }

    /// Another handle, if the connection can carry several requests at once.
    pub(super) fn share(&self) -> Option<Self> {
        let Sender::Http2(sender) = &self.sender else { return None };
        Some(Self {
            sender: Sender::Http2(sender.clone()),
            peer: self.peer,
            users: self.users.clone(),
        })
    }

    pub(super) fn is_multiplexed(&self) -> bool {
        matches!(self.sender, Sender::Http2(_))
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.users, &other.users)
    }

    pub(super) fn load(&self) -> usize {
        Arc::strong_count(&self.users)
    }

    pub(super) fn is_closed(&self) -> bool {
        match &self.sender {
            Sender::Http1(sender) => sender.is_closed(),
            Sender::Http2(sender) => {
                let waiting = *self.users.waiting_since.lock();
                sender.is_closed() || waiting.is_some_and(|since| since.elapsed() > GIVE_UP_AFTER)
            }
        }
    }

    fn request(&self, fetch: &Fetch) -> http::Result<Request<Full<Bytes>>> {
        let (url, mut request) = (&fetch.url, Request::new(Full::new(fetch.body.clone())));
        (*request.method_mut(), *request.headers_mut()) =
            (fetch.method.clone(), fetch.headers.clone());
        if fetch.method == Method::POST {
            request.headers_mut().insert(CONTENT_LENGTH, fetch.body.len().into());
        }
        let is_tunnel = fetch.method == Method::CONNECT;
        let authority = match is_tunnel {
            true => format!("{}:{}", url.authority.host, url.authority.port),
            false => url.authority.to_string(),
        };
        if !self.is_multiplexed() {
            request.headers_mut().insert(HOST, authority.parse()?);
        }
        *request.uri_mut() = match self.sender {
            _ if is_tunnel => authority.try_into()?,
            Sender::Http1(_) => url.path.clone().into(),
            Sender::Http2(_) => Uri::builder()
                .scheme(Scheme::HTTPS)
                .authority(authority)
                .path_and_query(url.path.clone())
                .build()?,
        };
        Ok(request)
    }

    async fn send(&mut self, fetch: &Fetch) -> Result<http::Response<Incoming>, FetchError> {
        let request = self.request(fetch).map_err(|_| FetchError::Protocol)?;
        let response = match &mut self.sender {
            Sender::Http1(sender) => match sender.ready().await {
                Ok(()) => sender.send_request(request).await,
                Err(error) => Err(error),
            },
            Sender::Http2(sender) => sender.send_request(request).await,
        };
        response.map_err(FetchError::exchanging)
    }

    pub(super) async fn exchange(&mut self, fetch: &Fetch) -> Result<Response, FetchError> {
        self.users.waiting_since.lock().get_or_insert_with(Instant::now);
        let (mut head, body) = self.send(fetch).await?.into_parts();
        *self.users.waiting_since.lock() = None;
        if fetch.method == Method::CONNECT && head.status.is_success() {
            return Ok(Response::from_parts(head, Bytes::new()));
        }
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
