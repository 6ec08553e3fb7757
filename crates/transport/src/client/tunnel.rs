//! Requests through a relay's tunnel, which is opened by `CONNECT` or as a WebSocket.
//!
//! A request in a tunnel has its own TLS session with the server, so the relay can neither read nor
//! change the response.

use std::time::Duration;

use http::{HeaderMap, Method, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;

use super::Client;
use super::connection::{ASSUMED_STREAMS, Connection};
use super::error::{FetchError, TunnelError};
use super::fetch::Fetch;
use super::secure::{Handshake, UNKNOWN_PEER};
use crate::server::Response;
use crate::tls::{ClientTls, HTTP1};
use crate::url::Authority;
use crate::websocket;

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// An open byte stream to a server, through a relay or a proxy. It carries one request.
pub struct Tunnel {
    stream: Box<dyn Stream>,
    tls: ClientTls,
}

/// The response to a request for a tunnel.
pub struct TunnelResponse {
    /// The status and headers.
    pub response: Response,
    /// The tunnel, if the response opened one.
    pub tunnel: Option<Tunnel>,
}

impl Tunnel {
    pub(super) fn new(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        tls: &ClientTls,
    ) -> Self {
        Self { stream: Box::new(stream), tls: tls.clone() }
    }

    /// Performs a TLS handshake with the host of `fetch`, sends the request and reads the response.
    pub async fn fetch(self, fetch: &Fetch) -> Result<Response, FetchError> {
        let inside = async {
            let handshake =
                Handshake { host: &fetch.url.authority.host, tls: &self.tls, pins: &[] };
            let secured = handshake.perform(self.stream, UNKNOWN_PEER, Duration::ZERO).await?;
            Connection::establish(secured, ASSUMED_STREAMS).await?.exchange(fetch).await
        };
        timeout(fetch.timeout, inside).await.unwrap_or(Err(FetchError::ResponseTimeout))
    }
}

impl Client {
    /// Sends a request through a `CONNECT` tunnel of `proxy`. `headers` go with the `CONNECT`
    /// request.
    ///
    /// The request has its own TLS session with the server, so the proxy can neither read nor
    /// change the response.
    pub async fn fetch_through(
        &self,
        proxy: &Authority,
        headers: HeaderMap,
        fetch: &Fetch,
    ) -> Result<Response, TunnelError> {
        let opened = self.open_connect_tunnel(proxy, headers, fetch).await;
        let TunnelResponse { response, tunnel } = opened.map_err(TunnelError::Proxy)?;
        let tunnel = tunnel.ok_or(TunnelError::Refused(response.status()))?;
        tunnel.fetch(fetch).await.map_err(TunnelError::Inside)
    }

    /// Asks `proxy` for a `CONNECT` tunnel to the host of `fetch`, over a pooled connection.
    /// `headers` go with the `CONNECT` request.
    pub async fn open_connect_tunnel(
        &self,
        proxy: &Authority,
        headers: HeaderMap,
        fetch: &Fetch,
    ) -> Result<TunnelResponse, FetchError> {
        let connect = Fetch { method: Method::CONNECT, headers, ..fetch.clone() };
        let mut response = self.send_to(proxy, &connect).await?;
        if !response.status().is_success() {
            return Ok(TunnelResponse { response, tunnel: None });
        }
        let upgraded = hyper::upgrade::on(&mut response).await.map_err(FetchError::from_http)?;
        Ok(TunnelResponse {
            response,
            tunnel: Some(Tunnel::new(TokioIo::new(upgraded), &self.tls)),
        })
    }

    /// Sends the `GET` request `upgrade` as a WebSocket handshake, and uses the binary messages as a
    /// tunnel. It takes an HTTP/1.1 connection of its own, as few web servers pass WebSockets over
    /// HTTP/2.
    pub async fn open_websocket_tunnel(
        &self,
        mut upgrade: Fetch,
    ) -> Result<TunnelResponse, FetchError> {
        let expected_accept = websocket::add_request_headers(&mut upgrade.headers);
        let http1 = self.tls.for_protocol(HTTP1);
        let mut response = self.fetch_unpooled_with(&http1, &upgrade).await?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            return Ok(TunnelResponse { response, tunnel: None });
        }
        if !websocket::is_accepted(response.headers(), &expected_accept) {
            return Err(FetchError::Protocol);
        }
        let upgraded = hyper::upgrade::on(&mut response).await.map_err(FetchError::from_http)?;
        let stream = websocket::client_stream(TokioIo::new(upgraded)).await;
        Ok(TunnelResponse { response, tunnel: Some(Tunnel::new(stream, &self.tls)) })
    }
}
