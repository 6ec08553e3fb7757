//! A WebSocket (RFC 6455) that carries a byte stream in its binary messages.
//!
//! Web servers and CDNs refuse `CONNECT`, but pass WebSockets on. `tungstenite` does the framing.

use std::future::ready;
use std::io;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt, TryStreamExt};
use http::header::{
    CONNECTION, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION, UPGRADE,
};
use http::{HeaderMap, HeaderValue, StatusCode};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::protocol::{Role, WebSocketConfig};
use tokio_util::io::{CopyToBytes, SinkWriter, StreamReader};

use crate::server::{Request, Response};

/// The most bytes that are read from one WebSocket, frames and pings included. A key fetch takes a
/// few KiB, and the limit keeps a peer from sending empty frames without end.
const MAX_BYTES_READ: usize = 128 << 10;
/// The size of the read buffer, which every open tunnel holds. A TLS flight mostly fits.
const READ_BUFFER_BYTES: usize = 4 << 10;
/// The one version of the protocol (RFC 6455 §4.1).
const VERSION: &str = "13";

/// Returns the response that accepts `request`, or `None` if it is no WebSocket handshake.
///
/// Once the response is sent, pass the stream from [`tunnel`](crate::server::tunnel) to
/// [`server_stream`].
pub fn accept(request: &Request) -> Option<Response> {
    let headers = request.headers();
    let is_upgrade = headers.get(UPGRADE)?.as_bytes().eq_ignore_ascii_case(b"websocket");
    if !is_upgrade || headers.get(SEC_WEBSOCKET_VERSION)? != VERSION {
        return None;
    }
    let accept = derive_accept_key(headers.get(SEC_WEBSOCKET_KEY)?.as_bytes());
    let mut response = Response::default();
    *response.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
    add_upgrade_headers(response.headers_mut());
    response.headers_mut().insert(SEC_WEBSOCKET_ACCEPT, accept.try_into().ok()?);
    Some(response)
}

/// Makes a request a WebSocket handshake. Returns the value that must accept it.
pub(crate) fn add_request_headers(headers: &mut HeaderMap) -> String {
    let key = generate_key();
    add_upgrade_headers(headers);
    headers.insert(SEC_WEBSOCKET_VERSION, HeaderValue::from_static(VERSION));
    headers.extend(HeaderValue::try_from(&key).map(|key| (SEC_WEBSOCKET_KEY, key)));
    derive_accept_key(key.as_bytes())
}

pub(crate) fn is_accepted(headers: &HeaderMap, expected: &str) -> bool {
    headers.get(SEC_WEBSOCKET_ACCEPT).is_some_and(|value| value == expected)
}

fn add_upgrade_headers(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

/// Returns the byte stream in the WebSocket that a server has accepted on `upgraded`.
pub async fn server_stream(
    upgraded: impl AsyncRead + AsyncWrite + Send + Unpin,
) -> impl AsyncRead + AsyncWrite + Send + Unpin {
    byte_stream(upgraded, Role::Server).await
}

pub(crate) async fn client_stream(
    upgraded: impl AsyncRead + AsyncWrite + Send + Unpin,
) -> impl AsyncRead + AsyncWrite + Send + Unpin {
    byte_stream(upgraded, Role::Client).await
}

async fn byte_stream(
    upgraded: impl AsyncRead + AsyncWrite + Send + Unpin,
    role: Role,
) -> impl AsyncRead + AsyncWrite + Send + Unpin {
    let (reader, writer) = tokio::io::split(upgraded);
    let bounded = tokio::io::join(reader.take(MAX_BYTES_READ as u64), writer);
    let config = WebSocketConfig::default()
        .read_buffer_size(READ_BUFFER_BYTES)
        .max_frame_size(Some(MAX_BYTES_READ))
        .max_message_size(Some(MAX_BYTES_READ));
    let (sink, messages) =
        WebSocketStream::from_raw_socket(bounded, role, Some(config)).await.split();
    let incoming = messages.map_err(io::Error::other).try_filter_map(|message| match message {
        Message::Binary(bytes) => ready(Ok(Some(bytes))),
        _ => ready(Ok(None)),
    });
    let outgoing = sink
        .sink_map_err(io::Error::other)
        .with(|bytes: Bytes| ready(Ok::<_, io::Error>(Message::Binary(bytes))));
    tokio::io::join(StreamReader::new(incoming), SinkWriter::new(CopyToBytes::new(outgoing)))
}
