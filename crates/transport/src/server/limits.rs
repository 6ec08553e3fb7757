//! How much of the server one source, and all of them together, may use.

use std::num::NonZeroU32;
use std::time::Duration;

use crate::rate::Rate;

/// How many seconds' worth of requests a source may send at once. Loading a web page causes such a
/// burst.
const BURST_SECONDS: NonZeroU32 = NonZeroU32::new(2).expect("not zero");

/// The limits on a server's connections and requests. A source is an IPv4 address or an IPv6 /64.
/// An IPv6 /48 may have four times as much as one source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// The sustained request rate of each source, which may burst to twice that. `None` turns the
    /// rate limit off.
    pub requests_per_second: Option<NonZeroU32>,
    /// The most open connections in total. Beyond it, the connection that has gone longest without
    /// a request is closed, among those of the source that has the most.
    pub connections: usize,
    /// The most open connections from one source. Proxies that are trusted for `X-Forwarded-For`
    /// are exempt.
    pub connections_per_source: usize,
    /// The most concurrent streams on one connection.
    pub streams: u32,
    /// The most requests in flight in total. A request counts from the end of its body until its
    /// response is ready. Beyond the limit, the source that has the most gives up its oldest.
    pub requests: usize,
    /// The most requests in flight from one source. A request counts from the end of its headers
    /// until its response has been written.
    pub requests_per_source: usize,
    /// The largest request body, in bytes.
    pub body_bytes: usize,
    /// The time allowed for each of these steps: the TLS handshake, the first request's headers, a
    /// request's body, and the peer's reading of a response.
    pub read_timeout: Duration,
    /// How long a connection stays open after a request, until the next request's headers are
    /// complete.
    pub idle_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            requests_per_second: None,
            // A connection takes up to 35 KiB, so this many fit on a small machine.
            connections: 3_072,
            // Room for many clients behind one carrier's NAT. The target raises it for its relays.
            connections_per_source: 256,
            streams: 256,
            requests: 8_192,
            // Half of the requests that a relay allows in flight to one target.
            requests_per_source: 512,
            // Five times the size of a post-quantum query.
            body_bytes: 8 << 10,
            read_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(120),
        }
    }
}

impl Limits {
    /// Returns the token-bucket parameters for each source, if there is a rate limit.
    pub(super) fn rate(&self) -> Option<Rate> {
        let rate = self.requests_per_second?;
        Some(Rate {
            burst: rate.saturating_mul(BURST_SECONDS),
            every: Duration::from_secs(1) / rate.get(),
        })
    }
}
