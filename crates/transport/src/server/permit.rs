//! A request's share of the server's limits on concurrent work.

use std::pin::Pin;
use std::time::Duration;

use odoh_fair::{Eviction, FairLimit, Holder, Lease};

use super::counters::{Slot, SourceCounter};
use super::handler::Refusal;
use super::limits::Limits;

/// The most responses that may wait to be read. All but the large ones take 32 MiB at worst.
const MAX_UNREAD_RESPONSES: usize = 8_192;
/// The size above which a response counts as large. Few DNS answers are larger.
const LARGE_RESPONSE_BYTES: usize = 4 << 10;
/// The most large responses that may wait to be read. At 64 KiB each, they take 32 MiB at worst.
const MAX_LARGE_RESPONSES: usize = 512;
/// One source's share of [`MAX_LARGE_RESPONSES`].
const MAX_LARGE_RESPONSES_PER_SOURCE: usize = MAX_LARGE_RESPONSES / 4;
/// The time after which an unread response gives way to that of a peer which has as many. A peer
/// that reads takes a round trip at most.
const UNREAD_TOO_LONG: Duration = Duration::from_secs(1);

/// The requests that a server is working on, and the responses that it has not written yet.
pub(super) struct InFlight {
    requests_by_source: SourceCounter,
    requests: FairLimit,
    unread: FairLimit,
    large_by_source: SourceCounter,
    large: FairLimit,
}

impl Default for InFlight {
    fn default() -> Self {
        Self {
            requests_by_source: SourceCounter::default(),
            // No request is refused, so that one which is answered from a cache always has room.
            requests: FairLimit::new(Duration::ZERO),
            unread: FairLimit::new(UNREAD_TOO_LONG),
            large_by_source: SourceCounter::default(),
            large: FairLimit::new(UNREAD_TOO_LONG),
        }
    }
}

/// Counts a request toward a [`Server`](super::Server)'s limits until it is dropped. Keep it until
/// the response has been written.
#[derive(Default)]
pub struct Permit {
    source_slot: Option<Slot>,
    large_slot: Option<Slot>,
    /// A unit of the requests, and later one of the unread responses.
    lease: Option<Lease>,
}

impl Permit {
    /// Counts the request toward its source's requests in flight.
    pub(super) fn reserve_for_source(
        &mut self,
        in_flight: &InFlight,
        holder: Holder,
        limits: Limits,
    ) -> Result<(), Refusal> {
        let slot = in_flight.requests_by_source.acquire(holder, limits.requests_per_source);
        self.source_slot = Some(slot.ok_or(Refusal::OverRate)?);
        Ok(())
    }

    /// Counts the request toward all requests in flight.
    pub(super) fn reserve_in_total(
        &mut self,
        in_flight: &InFlight,
        holder: Holder,
        limits: Limits,
    ) -> Result<(), Refusal> {
        let lease = in_flight.requests.acquire(holder, limits.requests);
        self.lease = Some(lease.ok_or(Refusal::Overloaded)?);
        Ok(())
    }

    /// Runs the request's work, unless the request has to give way to another first.
    pub(super) async fn run<T>(
        &self,
        work: Pin<&mut impl Future<Output = T>>,
    ) -> Result<T, Refusal> {
        let eviction = self.lease.as_ref().and_then(Lease::eviction);
        tokio::select! {
            biased;
            done = work => Ok(done),
            () = Eviction::until_signalled(eviction) => Err(Refusal::Overloaded),
        }
    }

    /// Ends the request's work, and counts its response of `bytes` as unread. Only closing the
    /// connection frees an unread response, so `connection` is signalled if it has to give way.
    pub(super) fn reserve_response(
        &mut self,
        in_flight: &InFlight,
        holder: Holder,
        bytes: usize,
        connection: &Eviction,
    ) -> Result<(), Refusal> {
        self.lease = None;
        let lease = if bytes > LARGE_RESPONSE_BYTES {
            let slot = in_flight.large_by_source.acquire(holder, MAX_LARGE_RESPONSES_PER_SOURCE);
            self.large_slot = Some(slot.ok_or(Refusal::OverRate)?);
            in_flight.large.acquire_with(holder, MAX_LARGE_RESPONSES, connection)
        } else {
            in_flight.unread.acquire_with(holder, MAX_UNREAD_RESPONSES, connection)
        };
        self.lease = Some(lease.ok_or(Refusal::Overloaded)?);
        Ok(())
    }
}
