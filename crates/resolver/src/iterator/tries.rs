//! What one query has tried at each of a zone's servers, and what it may try next.

use std::collections::VecDeque;
use std::net::SocketAddr;

use tokio::time::Instant;

use super::attempt::{Attempt, Fault};
use super::selection::Estimate;
use crate::Protocol;
use crate::limits::{MIN_RETRY_DELAYS, MIN_TIMEOUT, TCP_TIMEOUT, TRIES_PER_ADDRESS};

#[derive(Default)]
pub(super) struct Tries {
    /// Every attempt so far, in order.
    sent: Vec<Attempt>,
    servers: Vec<TriedServer>,
    /// The servers that are not asked again, except by a remedy or a last resort.
    excluded: Vec<SocketAddr>,
    /// The attempts to make once nothing else is left.
    last_resorts: VecDeque<Attempt>,
}

struct TriedServer {
    /// The UDP attempt that a retry repeats.
    attempt: Attempt,
    retry_at: Instant,
    has_replied: bool,
}

/// Whether a server may be sent the query.
pub(super) enum Availability {
    Untried,
    /// The server may be tried again from this time.
    RetryAt(Instant),
    UsedUp,
}

impl Tries {
    pub(super) fn excluding(rejected: &[SocketAddr]) -> Self {
        Self { excluded: rejected.to_vec(), ..Self::default() }
    }

    pub(super) fn is_untried(&self, address: SocketAddr) -> bool {
        self.server(address).is_none() && !self.excluded.contains(&address)
    }

    pub(super) fn has_sent(&self) -> bool {
        !self.sent.is_empty()
    }

    /// Returns how often exactly this attempt has been made.
    pub(super) fn repeats(&self, attempt: Attempt) -> usize {
        self.sent.iter().filter(|sent| **sent == attempt).count()
    }

    pub(super) fn udp_tries(&self, address: SocketAddr) -> u8 {
        let is_try = |sent: &&Attempt| sent.address == address && sent.protocol == Protocol::Udp;
        self.sent.iter().filter(is_try).count() as u8
    }

    fn server(&self, address: SocketAddr) -> Option<&TriedServer> {
        self.servers.iter().find(|server| server.attempt.address == address)
    }

    fn server_mut(&mut self, address: SocketAddr) -> Option<&mut TriedServer> {
        self.servers.iter_mut().find(|server| server.attempt.address == address)
    }

    pub(super) fn availability(&self, estimate: &Estimate) -> Availability {
        if self.excluded.contains(&estimate.address) {
            return Availability::UsedUp;
        }
        match self.server(estimate.address) {
            None if estimate.is_held_down() => Availability::UsedUp,
            None => Availability::Untried,
            // A server that is down gets a single probe.
            Some(_) if estimate.is_down => Availability::UsedUp,
            Some(_) if self.udp_tries(estimate.address) >= TRIES_PER_ADDRESS => {
                Availability::UsedUp
            }
            Some(server) => Availability::RetryAt(server.retry_at),
        }
    }

    /// Returns the next UDP attempt at a server.
    pub(super) fn next_attempt(&self, estimate: &Estimate) -> Attempt {
        let Estimate { address, format, needs_recursion, .. } = *estimate;
        match self.server(address) {
            None => Attempt {
                address,
                protocol: Protocol::Udp,
                format,
                recursion_desired: needs_recursion,
            },
            // Some firewalls drop queries with an EDNS option, so the second try has none. EDNS
            // itself stays, or a lost packet would cost the signatures.
            Some(server)
                if !server.has_replied
                    && !estimate.supports_cookies
                    && self.udp_tries(address) == 1 =>
            {
                server.attempt.without_cookie()
            }
            Some(server) => server.attempt,
        }
    }

    /// Records an attempt that was sent at `started` to the server of `estimate`.
    pub(super) fn record_send(&mut self, attempt: Attempt, estimate: &Estimate, started: Instant) {
        let earlier_tries = usize::from(self.udp_tries(attempt.address));
        self.sent.push(attempt);
        if attempt.protocol == Protocol::Tcp {
            return;
        }
        let backed_off = estimate.timeout() * (1 << earlier_tries.min(1));
        let retry_at = started + backed_off.max(MIN_RETRY_DELAYS[earlier_tries.min(1)]);
        match self.server_mut(attempt.address) {
            Some(server) => server.retry_at = retry_at,
            None => self.servers.push(TriedServer { attempt, retry_at, has_replied: false }),
        }
    }

    pub(super) fn record_reply(&mut self, address: SocketAddr) {
        if let Some(server) = self.server_mut(address) {
            server.has_replied = true;
        }
    }

    /// Allows the next try at a server from `time`, if it has one left.
    pub(super) fn retry_at(&mut self, address: SocketAddr, time: Instant) {
        if let Some(server) = self.server_mut(address) {
            server.retry_at = time;
        }
    }

    pub(super) fn exclude(&mut self, address: SocketAddr) {
        self.excluded.push(address);
    }

    /// Returns the attempt that should follow a faulty reply at once, if one is left.
    pub(super) fn remedy(
        &mut self,
        attempt: Attempt,
        fault: Fault,
        may_be_signed: bool,
        now: Instant,
    ) -> Option<Attempt> {
        // After BADCOOKIE the same attempt is a new query, since it has the server's cookie.
        let most_repeats = if fault == Fault::BadCookie { 2 } else { 1 };
        let mut remedies = attempt.remedies(fault, may_be_signed).into_iter();
        let remedy = remedies.find(|remedy| self.repeats(*remedy) < most_repeats);
        match (fault, remedy) {
            // The server keeps its UDP tries. A rate limiter truncates some replies and not others,
            // and may have no TCP.
            (Fault::Truncated, _) | (Fault::MissingCookie, None) => {}
            (_, None) => self.exclude(attempt.address),
            (_, Some(remedy)) => {
                if let Some(server) = self.server_mut(attempt.address) {
                    server.attempt = Attempt { protocol: Protocol::Udp, ..remedy };
                    // Another UDP try would give up the cookie or EDNS, so TCP gets its whole time.
                    if remedy.protocol == Protocol::Tcp {
                        server.retry_at = now + TCP_TIMEOUT + MIN_TIMEOUT;
                    }
                }
            }
        }
        remedy
    }

    /// Queues an attempt for when nothing else is left, unless it repeats one and the server has had
    /// its tries.
    pub(super) fn add_last_resort(&mut self, attempt: Attempt) {
        let has_try_left = self.udp_tries(attempt.address) < TRIES_PER_ADDRESS;
        let is_allowed = match self.repeats(attempt) {
            0 => true,
            _ => has_try_left && attempt.protocol == Protocol::Udp,
        };
        if is_allowed && !self.last_resorts.contains(&attempt) {
            self.last_resorts.push_back(attempt);
        }
    }

    pub(super) fn take_last_resort(&mut self) -> Option<Attempt> {
        self.last_resorts.pop_front()
    }
}
