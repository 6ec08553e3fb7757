//! A request's share of the server's limits on concurrent work.

use std::net::IpAddr;

use super::counters::Slot;
use super::handler::Refusal;
use super::limits::Limits;
use super::state::Server;

/// The size above which a response counts as large. Few DNS answers are larger.
const LARGE_RESPONSE_BYTES: usize = 4 << 10;
/// The most large responses that may wait to be read. At 64 KiB each, they take 32 MiB at worst.
const MAX_LARGE_RESPONSES: usize = 512;
/// One source's share of [`MAX_LARGE_RESPONSES`], so that it cannot shut out the others.
const MAX_LARGE_RESPONSES_PER_SOURCE: usize = MAX_LARGE_RESPONSES / 4;

/// Counts a request toward a [`Server`]'s limits until it is dropped. Keep it until the response has
/// been written.
#[derive(Default)]
pub struct Permit(Vec<Slot>);

impl Permit {
    /// Counts the request toward its source's requests in flight.
    pub(super) fn reserve_for_source(
        &mut self,
        server: &Server,
        client: IpAddr,
        limits: Limits,
    ) -> Result<(), Refusal> {
        let slot = server.requests.acquire_for(client, limits.requests_per_source);
        self.0.push(slot.ok_or(Refusal::OverRate)?);
        Ok(())
    }

    /// Counts the request toward all requests in flight.
    pub(super) fn reserve_in_total(
        &mut self,
        server: &Server,
        limits: Limits,
    ) -> Result<(), Refusal> {
        let slot = server.requests.acquire(limits.requests);
        self.0.push(slot.ok_or(Refusal::Overloaded)?);
        Ok(())
    }

    /// Counts a response of `bytes` toward the unread large responses, if it is large.
    pub(super) fn reserve_response(
        &mut self,
        server: &Server,
        client: IpAddr,
        bytes: usize,
    ) -> Result<(), Refusal> {
        if bytes > LARGE_RESPONSE_BYTES {
            let slot = server.large_responses.acquire_for(client, MAX_LARGE_RESPONSES_PER_SOURCE);
            self.0.push(slot.ok_or(Refusal::OverRate)?);
            let slot = server.large_responses.acquire(MAX_LARGE_RESPONSES);
            self.0.push(slot.ok_or(Refusal::Overloaded)?);
        }
        Ok(())
    }
}
