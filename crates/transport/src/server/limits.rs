//! How much of the server one source, and all of them together, may use.

use std::collections::HashMap;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::rate::{Rate, source};

/// A page load is a burst, so a source may use this many seconds' worth of requests at once.
const BURST_SECONDS: NonZeroU32 = NonZeroU32::new(2).expect("not zero");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// For each source. `None` turns it off.
    pub requests_per_second: Option<NonZeroU32>,
    pub connections: usize,
    pub connections_per_source: usize,
    /// HTTP/2 streams on one connection.
    pub streams: u32,
    /// Whole requests whose responses have not been written yet.
    pub requests: usize,
    pub requests_per_source: usize,
    pub body_bytes: usize,
    /// For the TLS handshake, for a request's headers, for its body, and for the response to be read.
    pub read_timeout: Duration,
    pub idle_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            requests_per_second: None,
            // At up to 35 KiB each, they fit a small machine.
            connections: 3_072,
            // Room for many clients behind one carrier's NAT.
            connections_per_source: 256,
            streams: 256,
            requests: 8_192,
            // Half of what a relay lets one target have.
            requests_per_source: 512,
            // Five times what a post-quantum query takes.
            body_bytes: 8 << 10,
            read_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(120),
        }
    }
}

impl Limits {
    pub(super) fn rate(&self) -> Option<Rate> {
        let rate = self.requests_per_second?;
        Some(Rate {
            burst: rate.saturating_mul(BURST_SECONDS),
            every: Duration::from_secs(1) / rate.get(),
        })
    }
}

/// Counts things in use, in all (under `None`) or by source.
#[derive(Clone, Default)]
pub(super) struct Tally(Arc<Mutex<HashMap<Option<IpAddr>, usize>>>);

/// One of them, given back on drop.
pub(super) struct Place(Tally, Option<IpAddr>);

impl Tally {
    pub(super) fn take(&self, address: Option<IpAddr>, limit: usize) -> Option<Place> {
        let (key, mut counts) = (address.map(source), self.0.lock());
        let count = counts.get(&key).copied().unwrap_or(0);
        (count < limit).then(|| {
            counts.insert(key, count + 1);
            Place(self.clone(), key)
        })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut counts = self.0.0.lock();
        match counts.get_mut(&self.1) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(counts.remove(&self.1)),
        }
    }
}
