//! Reads the server name from a TLS handshake without taking part in it.

use rustls::server::Acceptor;
use tokio::io::{AsyncRead, AsyncReadExt};

/// Reads a TLS ClientHello of at most `limit` bytes.
///
/// Returns every byte that was read, so that the caller can pass it on, and the server name (SNI)
/// if there is one. Returns `None` if the stream ends, exceeds the limit or is not TLS.
pub async fn read_client_hello(
    stream: &mut (impl AsyncRead + Unpin),
    limit: usize,
) -> Option<(Vec<u8>, Option<String>)> {
    let mut acceptor = Acceptor::default();
    let mut bytes = Vec::new();
    loop {
        let start = bytes.len();
        let remaining = limit - start;
        let count = stream.take(remaining as u64).read_buf(&mut bytes).await.ok()?;
        // Either the stream has ended or the limit is reached.
        if count == 0 {
            return None;
        }
        let mut unparsed = &bytes[start..];
        while !unparsed.is_empty() {
            acceptor.read_tls(&mut unparsed).ok()?;
            if let Some(accepted) = acceptor.accept().ok()? {
                let name = accepted.client_hello().server_name().map(str::to_owned);
                return Some((bytes, name));
            }
        }
    }
}
