//! Server selection: which of a zone's addresses gets a query, and which is measured beside it.

use std::net::SocketAddr;
use std::time::Duration;

use rand::Rng;
use rand::seq::IteratorRandom;

use super::attempt::Format;
use super::rtt::Rtt;
use crate::limits::{FIRST_TIMEOUT, HOLD_DOWN, MIN_TIMEOUT, REMEASURE_INTERVAL, SLOW_SERVER};

/// The most times that losses double a server's cost. More could not change the order of servers.
const MAX_DOUBLINGS: u8 = 8;

/// The difference in round-trip time that is too small to prefer a server for, beyond an eighth.
/// Choosing at random among equals spreads the load, and leaves a forger an address to guess.
const NEGLIGIBLE_DIFFERENCE: Duration = Duration::from_millis(2);

/// The number of queries to a zone from which it is in repeated use, so that measuring all its
/// servers will pay.
const REPEATED_USE: u32 = 4;

/// At most one of this many queries to a zone is copied to a server that has been measured before.
const REMEASURE_ONE_IN: u32 = 8;

/// What the infrastructure cache expects of one server, for one zone and query type.
#[derive(Clone, Copy)]
pub(super) struct Estimate {
    pub(super) address: SocketAddr,
    /// The zone's own measurement, or else the address's distance. `None` if neither is known.
    pub(super) rtt: Option<Rtt>,
    /// The queries of this kind that were lost since the last reply to one.
    pub(super) losses: u8,
    /// The time since the latest query about the zone.
    pub(super) since_sent: Option<Duration>,
    pub(super) is_down: bool,
    pub(super) is_lame: bool,
    pub(super) family_is_down: bool,
    pub(super) supports_cookies: bool,
    pub(super) format: Format,
    pub(super) needs_recursion: bool,
}

impl Estimate {
    /// Returns the time after which a UDP query to the server counts as lost.
    pub(super) fn timeout(&self) -> Duration {
        self.rtt.map_or(FIRST_TIMEOUT, |rtt| rtt.late_after().max(MIN_TIMEOUT))
    }

    /// Returns whether the server is down, and another query has just probed it.
    pub(super) fn is_held_down(&self) -> bool {
        self.is_down && self.since_sent.is_some_and(|since| since < HOLD_DOWN)
    }

    fn is_suspect(&self) -> bool {
        self.is_lame || self.family_is_down
    }

    /// Returns the expected wait. Each loss doubles it, so one lost packet does not displace a
    /// server that is much nearer than the next.
    fn cost(&self) -> Duration {
        // A server that has yet to answer its first query is probably not the nearest.
        let is_being_measured = self.rtt.is_none() && self.since_sent.is_some();
        let doublings = self.losses.saturating_add(is_being_measured.into()).min(MAX_DOUBLINGS);
        let rtt = self.rtt.map_or(FIRST_TIMEOUT, |rtt| rtt.expected().max(NEGLIGIBLE_DIFFERENCE));
        rtt * (1 << doublings)
    }
}

/// A server that a query may be sent to now.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub(super) estimate: Estimate,
    /// How often the question has already waited for this server in vain.
    pub(super) waits: u8,
}

impl Candidate {
    /// Returns whether the server is good enough not to look up the addresses of others.
    pub(super) fn is_good(&self) -> bool {
        let estimate = &self.estimate;
        self.waits == 0
            && !estimate.is_down
            && !estimate.is_suspect()
            && estimate.losses <= u8::from(estimate.rtt.is_some())
            && estimate.rtt.is_none_or(|rtt| rtt.expected() <= SLOW_SERVER)
    }

    /// Orders candidates before their costs are compared. Lower is better. A lame server is worth
    /// less than a second try at a sound one, and more than a third.
    fn rank(&self) -> (bool, u8, bool) {
        let is_suspect = self.estimate.is_suspect();
        (self.estimate.is_down, self.waits + u8::from(is_suspect), is_suspect)
    }
}

/// Chooses the server that should answer soonest, at random among those that are about as fast.
pub(super) fn choose(candidates: &[Candidate], rng: &mut impl Rng) -> Option<Candidate> {
    let (best_rank, least_cost) =
        candidates.iter().map(|candidate| (candidate.rank(), candidate.estimate.cost())).min()?;
    let cost_limit = least_cost + least_cost / 8 + NEGLIGIBLE_DIFFERENCE;
    let is_among_best = |candidate: &&Candidate| {
        candidate.rank() == best_rank && candidate.estimate.cost() <= cost_limit
    };
    candidates.iter().filter(is_among_best).choose(rng).copied()
}

/// Chooses a server that gets a copy of the query to `chosen`, in case it is nearer. No question
/// waits for that copy.
///
/// `typical` is the time beyond which a zone probably has a nearer server, and `zone_queries` counts
/// the queries to the zone so far, including this one.
pub(super) fn choose_to_explore(
    candidates: &[Candidate],
    chosen: &Estimate,
    typical: Duration,
    zone_queries: u32,
    rng: &mut impl Rng,
) -> Option<Candidate> {
    // Without a measurement there is nothing to improve on yet.
    chosen.rtt?;
    let is_worth_a_packet = |other: &Estimate| {
        // The pause after a query doubles with each loss or sample. So a dead server soon costs
        // nothing, and a first sample that was unlucky is soon corrected.
        let has_rested = |doublings: u8| {
            let pause =
                (FIRST_TIMEOUT * (1 << doublings.min(MAX_DOUBLINGS))).min(REMEASURE_INTERVAL);
            other.since_sent.is_none_or(|since| since >= pause)
        };
        match other.rtt {
            None => {
                (chosen.cost() > typical || zone_queries >= REPEATED_USE)
                    && has_rested(other.losses.saturating_sub(1))
            }
            // The server was displaced by its losses, and may have recovered.
            Some(rtt) if other.losses > 0 && rtt.expected() < chosen.cost() => {
                has_rested(other.losses - 1)
            }
            Some(rtt) => zone_queries.is_multiple_of(REMEASURE_ONE_IN) && has_rested(rtt.samples),
        }
    };
    let others = candidates.iter().filter(|Candidate { estimate, waits }| {
        estimate.address != chosen.address
            && *waits == 0
            && !estimate.is_suspect()
            && is_worth_a_packet(estimate)
    });
    others.choose(rng).copied()
}
