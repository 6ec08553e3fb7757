//! How much of the server one source, and all of them together, may use.

use std::collections::HashMap;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Refusal;
use crate::rate::{PerSource, Rate, source};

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
    /// Requests being read or handled, in all.
    pub requests: usize,
    pub body_bytes: usize,
    /// For the TLS handshake, for a first request's headers, and for a body.
    pub read_timeout: Duration,
    pub idle_timeout: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            requests_per_second: None,
            // At about 20 KiB each when idle.
            connections: 8_192,
            // Room for many clients behind one carrier's NAT.
            connections_per_source: 256,
            streams: 256,
            requests: 8_192,
            // Five times what a post-quantum query takes.
            body_bytes: 8 << 10,
            read_timeout: Duration::from_secs(10),
            idle_timeout: Duration::from_secs(120),
        }
    }
}

pub(super) struct Gate {
    pub(super) limits: Limits,
    connections: Semaphore,
    by_source: Mutex<HashMap<IpAddr, usize>>,
    requests: Semaphore,
    rates: Option<PerSource>,
}

/// A connection's place among its source's, given back on drop.
pub(super) struct SourcePlace<'a>(&'a Gate, IpAddr);

impl Gate {
    pub(super) fn new(limits: Limits) -> Self {
        Self {
            limits,
            connections: Semaphore::new(limits.connections),
            by_source: Mutex::default(),
            requests: Semaphore::new(limits.requests),
            rates: limits.requests_per_second.map(|rate| {
                let every = Duration::from_secs(1) / rate.get();
                PerSource::new(Rate { burst: rate.saturating_mul(BURST_SECONDS), every })
            }),
        }
    }

    pub(super) fn admit_connection(&self) -> Option<SemaphorePermit<'_>> {
        self.connections.try_acquire().ok()
    }

    pub(super) fn admit_source(&self, address: IpAddr) -> Option<SourcePlace<'_>> {
        let source = source(address);
        let mut by_source = self.by_source.lock();
        let count = by_source.get(&source).copied().unwrap_or(0);
        (count < self.limits.connections_per_source).then(|| {
            by_source.insert(source, count + 1);
            SourcePlace(self, source)
        })
    }

    pub(super) fn admit_request(&self, address: IpAddr) -> Result<SemaphorePermit<'_>, Refusal> {
        if self.rates.as_ref().is_some_and(|rates| !rates.take(address)) {
            return Err(Refusal::OverRate);
        }
        self.requests.try_acquire().map_err(|_| Refusal::Overloaded)
    }
}

impl Drop for SourcePlace<'_> {
    fn drop(&mut self) {
        let mut by_source = self.0.by_source.lock();
        match by_source.get_mut(&self.1) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(by_source.remove(&self.1)),
        }
    }
}
