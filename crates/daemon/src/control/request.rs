//! One blocking HTTP/1.0 request to a daemon on this machine.

use std::io::{self, ErrorKind, Read, Write};
use std::time::Duration;

/// The time that a command may take. Reloading large lists and flushing a shared cache are slow.
pub(crate) const TIME_LIMIT: Duration = Duration::from_secs(120);
/// The most bytes of a response that are read. The largest is a status with 10,000 user's rules.
const MAX_RESPONSE_BYTES: u64 = 16 << 20;

/// A response from the daemon.
pub(crate) struct Response {
    pub(crate) is_success: bool,
    pub(crate) body: String,
}

/// Sends a request, and reads the response up to the end of the stream.
pub(crate) fn exchange(
    mut stream: impl Read + Write,
    method: &str,
    target: &str,
    body: &str,
) -> io::Result<Response> {
    let headers = format!("Host: localhost\r\nContent-Length: {}\r\n", body.len());
    stream.write_all(format!("{method} {target} HTTP/1.0\r\n{headers}\r\n{body}").as_bytes())?;
    let response = io::read_to_string(stream.take(MAX_RESPONSE_BYTES))?;
    let (head, body) = response.split_once("\r\n\r\n").ok_or(ErrorKind::UnexpectedEof)?;
    Ok(Response { is_success: head.split(' ').nth(1) == Some("200"), body: body.into() })
}
