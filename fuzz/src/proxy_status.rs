//! Fuzzes the client's reading of `Proxy-Status`, which a target can write through a plain proxy.

use odoh_client::fuzzing::proxy_status_error;

/// Checks that only a short, plain word of the header can reach the log.
pub fn check(input: &[u8]) {
    if let Some(error) = proxy_status_error(input) {
        assert!(error.len() <= 40 && error.bytes().all(|c| c.is_ascii_lowercase() || c == b'_'));
    }
}

/// Returns the headers of a forwarded response and of a relay's own error.
pub fn seeds() -> Vec<Vec<u8>> {
    let error = "cdn, odoh-relay; error=dns_timeout; key-tunnel";
    assert_eq!(proxy_status_error(error.as_bytes()).unwrap(), "dns_timeout");
    [error, "odoh-relay; received-status=200; first-key=?0; key-tunnel"].map(Vec::from).into()
}
