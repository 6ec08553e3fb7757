//! Puts one question to one zone, and decides when each of its servers is asked.
//!
//! The query goes to the server that should answer soonest. When that one is late, the next is
//! asked too. Every query stays open, and the first usable reply wins.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{self, Poll};
use std::time::Duration;

use futures_util::FutureExt;
use odoh_wire::Question;
use tokio::time::{Instant, timeout_at};

use super::addresses::{AddressNeed, AddressSearch};
use super::attempt::Attempt;
use super::delegation::{Delegation, Referral};
use super::in_flight::{Choice, Exchange, Request};
use super::judge::{Effort, Judge, Verdict, ZoneResponse};
use super::selection::{self, Candidate, Estimate};
use super::sender::Outcome;
use super::state::Context;
use super::tries::{Availability, Tries};
use crate::{Failure, Limit, Protocol, limits};

/// The round trips that a TCP exchange is given before another server is asked: two for the
/// handshake and the query, and one to spare.
const TCP_ROUND_TRIPS: u32 = 3;

/// The state of one question to one zone, across all its tries.
pub(super) struct ZoneQuery<'a> {
    context: Context<'a>,
    delegation: Arc<Delegation>,
    question: Question,
    effort: Effort,
    started: Instant,
    addresses: AddressSearch<'a>,
    tries: Tries,
    judge: Judge<'a>,
    /// The queries in flight. Each stays here past its time-out, since a late reply is still
    /// usable.
    pending: Vec<Exchange<Outcome>>,
    /// The query that is being given its time before the next is sent.
    awaited: Option<Awaited>,
    /// The tries that count towards [`limits::MINIMISE_TRIES`].
    counted_tries: u32,
    /// The time until which a query of [`Effort::Limited`] waits after its last try.
    last_try_ends: Instant,
    /// Whether a limit forbids further sends.
    is_stopped: bool,
}

#[derive(Clone, Copy)]
struct Awaited {
    attempt: Attempt,
    /// For an unmeasured server, the time from which another may be asked in case it is nearer.
    speculate_at: Option<Instant>,
    late_at: Instant,
}

impl Awaited {
    /// Returns the first time at which another server may be asked.
    fn due(&self) -> Instant {
        self.speculate_at.unwrap_or(self.late_at)
    }
}

/// What a zone query does after it has sent all that is due.
enum Next {
    /// Wait for an event, but only until this time.
    WakeAt(Instant),
    /// Nothing more can be sent unless an event changes that.
    Wait,
    GiveUp,
}

/// An exchange that has ended.
struct Ended {
    attempt: Attempt,
    started: Instant,
    /// `None` if the query was evicted.
    outcome: Option<Outcome>,
}

enum Event {
    Exchange(Ended),
    /// An address lookup has ended, and has or has not found a new address.
    Lookup(Result<bool, Failure>),
}

/// The servers that a query may be sent to.
#[derive(Default)]
struct Candidates {
    now: Vec<Candidate>,
    /// The first time at which one of the others may be tried again.
    next_retry: Option<Instant>,
}

impl<'a> ZoneQuery<'a> {
    pub(super) fn new(
        context: Context<'a>,
        delegation: &Arc<Delegation>,
        question: Question,
        effort: Effort,
        rejected: &[SocketAddr],
    ) -> Self {
        let now = context.iterator.clock.now();
        Self {
            context,
            delegation: delegation.clone(),
            question,
            effort,
            started: now,
            addresses: AddressSearch::new(context, delegation),
            tries: Tries::excluding(rejected),
            judge: Judge::new(context, delegation, effort, (!rejected.is_empty()).then_some(now)),
            pending: Vec::new(),
            awaited: None,
            counted_tries: 0,
            last_try_ends: now,
            is_stopped: false,
        }
    }

    /// Queries servers until one gives a usable reply.
    pub(super) async fn run(&mut self) -> Result<ZoneResponse, Failure> {
        loop {
            let now = self.context.iterator.clock.now();
            let deadline = self.deadline(now);
            let wake_at = match if now < deadline { self.send_due(now) } else { Next::GiveUp } {
                Next::WakeAt(time) => time.min(deadline),
                Next::Wait => deadline,
                Next::GiveUp => return self.give_up(now),
            };
            match timeout_at(wake_at, poll_fn(|cx| self.poll_event(cx))).await {
                Ok(Event::Exchange(ended)) => {
                    if let Some(response) = self.handle(ended) {
                        return Ok(response);
                    }
                }
                // The lookup began because the awaited server was a poor choice.
                Ok(Event::Lookup(Ok(true))) => self.awaited = None,
                Ok(Event::Lookup(Err(failure))) => self.stop(failure),
                Ok(Event::Lookup(Ok(false))) | Err(_) => {}
            }
        }
    }

    /// Returns the time at which to stop waiting. A doubtful reply is held back only so long for
    /// servers that may be dead.
    fn deadline(&self, now: Instant) -> Instant {
        let is_alive = |exchange: &Exchange<Outcome>| {
            let estimate = self.estimate(exchange.attempt.address, now);
            estimate.rtt.is_some() && !estimate.is_down
        };
        match self.judge.fallback_since() {
            Some(since) if !self.pending.iter().any(is_alive) => {
                self.context.state.deadline.min(since + limits::FALLBACK_WAIT)
            }
            _ => self.context.state.deadline,
        }
    }

    /// Waits for a referral in reply to the queries of a [`run`](Self::run) that has given up.
    pub(super) async fn late_referral(&mut self) -> Box<Referral> {
        self.is_stopped = true;
        loop {
            let ended = poll_fn(|cx| self.poll_exchange(cx)).await;
            if let Some(ZoneResponse::Referral(referral)) = self.handle(ended) {
                return referral;
            }
        }
    }

    fn poll_event(&mut self, cx: &mut task::Context<'_>) -> Poll<Event> {
        match self.poll_exchange(cx) {
            Poll::Ready(ended) => Poll::Ready(Event::Exchange(ended)),
            Poll::Pending => self.addresses.poll_lookup(cx).map(Event::Lookup),
        }
    }

    fn poll_exchange(&mut self, cx: &mut task::Context<'_>) -> Poll<Ended> {
        for index in 0..self.pending.len() {
            if let Poll::Ready(outcome) = self.pending[index].outcome.poll_unpin(cx) {
                let Exchange { attempt, started, .. } = self.pending.remove(index);
                return Poll::Ready(Ended { attempt, started, outcome });
            }
        }
        Poll::Pending
    }

    /// Sends every query that is due, and starts address lookups if no good server is left.
    fn send_due(&mut self, now: Instant) -> Next {
        while !self.is_stopped {
            if let Some(time) = self.give_awaited_its_time(now) {
                return Next::WakeAt(time);
            }
            if self.effort == Effort::Limited && self.counted_tries >= limits::MINIMISE_TRIES {
                break;
            }
            let candidates = self.candidates(now);
            let chosen = selection::choose(&candidates.now, &mut rand::rng());
            let mut next_lookup = None;
            if !chosen.is_some_and(|chosen| chosen.is_good()) {
                let need = AddressNeed {
                    no_server_left: chosen.is_none() && candidates.next_retry.is_none(),
                    recheck_glue: self.effort == Effort::Full,
                    zone_responds: self.judge.zone_responds(),
                };
                let known = self.addresses.found.len();
                next_lookup = self.addresses.find_more(need, now);
                if self.addresses.found.len() > known {
                    continue;
                }
            }
            if let Some(chosen) = chosen {
                self.try_server(&chosen.estimate, &candidates.now, now);
            } else if let Some(time) = candidates.next_retry.into_iter().chain(next_lookup).min() {
                return Next::WakeAt(time);
            } else if let Some(attempt) = self.tries.take_last_resort() {
                self.send_and_await(attempt, self.estimate(attempt.address, now), now);
            } else if self.addresses.is_running() {
                return Next::Wait;
            } else {
                break;
            }
        }
        match self.effort {
            _ if self.pending.is_empty() => Next::GiveUp,
            Effort::Full => Next::Wait,
            Effort::Limited if now < self.last_try_ends => Next::WakeAt(self.last_try_ends),
            Effort::Limited => Next::GiveUp,
        }
    }

    /// Returns the time until which the awaited query runs alone, or `None` if it is late. If its
    /// server is unmeasured and slower than most, another is asked first, as the budget allows.
    fn give_awaited_its_time(&mut self, now: Instant) -> Option<Instant> {
        let state = self.context.state;
        loop {
            let awaited = self.awaited?;
            if now < awaited.due() {
                return Some(awaited.due());
            }
            state.set_silent(awaited.attempt.address, true);
            self.awaited = awaited.speculate_at.map(|_| Awaited { speculate_at: None, ..awaited });
            if awaited.speculate_at.is_some()
                && let Some(other) = selection::choose(&self.candidates(now).now, &mut rand::rng())
                && other.is_good()
                && state.budget.try_charge_speculation()
            {
                self.send_and_await(self.tries.next_attempt(&other.estimate), other.estimate, now);
            }
        }
    }

    fn estimate(&self, address: SocketAddr, now: Instant) -> Estimate {
        let infra_cache = &self.context.iterator.infra_cache;
        infra_cache.estimate(address, &self.delegation.zone, self.question.rtype, now)
    }

    fn candidates(&self, now: Instant) -> Candidates {
        let found = &self.addresses.found;
        let silent = self.context.state.silent_addresses();
        let silent_here = silent.iter().filter(|address| found.contains(address)).count();
        let mut candidates = Candidates::default();
        for &address in found {
            let estimate = self.estimate(address, now);
            let was_silent = silent.contains(&address);
            let waits = match self.tries.availability(&estimate) {
                Availability::UsedUp => continue,
                // A doubtful reply is not worth holding back for a server that is down.
                _ if estimate.is_down && self.judge.fallback_since().is_some() => continue,
                Availability::Untried if was_silent => 1,
                Availability::Untried if silent_here >= limits::NAME_SERVERS => continue,
                Availability::Untried => 0,
                Availability::RetryAt(time) if time <= now => self.tries.udp_tries(address),
                Availability::RetryAt(time) => {
                    candidates.next_retry = candidates.next_retry.into_iter().chain([time]).min();
                    continue;
                }
            };
            candidates.now.push(Candidate { estimate, waits });
        }
        candidates
    }

    /// Sends the query to `chosen`. A first try may be copied to one of the other `candidates`, to
    /// measure it.
    fn try_server(&mut self, chosen: &Estimate, candidates: &[Candidate], now: Instant) {
        let is_first = !self.tries.has_sent() && self.judge.fallback_since().is_none();
        self.counted_tries += 1;
        self.send_and_await(self.tries.next_attempt(chosen), *chosen, now);
        let is_own_query = self.pending.last().is_some_and(|exchange| !exchange.is_merged);
        if !is_first || !is_own_query || candidates.len() == 1 {
            return;
        }
        let typical = self.context.iterator.infra_cache.typical_rtt.lock().late_after();
        let zone_queries = self.delegation.count_query();
        let rng = &mut rand::rng();
        if let Some(Candidate { estimate, .. }) =
            selection::choose_to_explore(candidates, chosen, typical, zone_queries, rng)
            && self.context.state.budget.try_charge_speculation()
        {
            // The copy is optional, so a limit that prevents it does not matter.
            let _ = self.send(self.tries.next_attempt(&estimate), estimate, None, now);
        }
    }

    /// Sends a query to the server of `estimate`, and gives it its time before the next.
    fn send_and_await(&mut self, attempt: Attempt, estimate: Estimate, now: Instant) {
        let is_untried = self.tries.is_untried(attempt.address);
        let turn = is_untried.then(|| self.awaited_from(attempt, &estimate, now).due() - now);
        match self.send(attempt, estimate, turn, now) {
            Ok(awaited) => {
                self.awaited = Some(awaited);
                self.last_try_ends = awaited.late_at.max(now + limits::FIRST_TIMEOUT);
            }
            Err(failure) => self.stop(failure),
        }
    }

    /// Sends a query, or joins one in flight. With a `turn`, that one may be to another server.
    fn send(
        &mut self,
        attempt: Attempt,
        mut estimate: Estimate,
        turn: Option<Duration>,
        now: Instant,
    ) -> Result<Awaited, Failure> {
        let Context { iterator, state, .. } = self.context;
        state.charge_send(&self.delegation.zone)?;
        let request = Request {
            holder: self.context.state.holder,
            zone: &self.delegation.zone,
            question: &self.question,
            attempt,
            repeats: self.tries.repeats(attempt),
            choice: turn.map(|turn| Choice { tries: &self.tries, turn }),
        };
        let timeout = match attempt.protocol {
            Protocol::Udp => estimate.timeout(),
            Protocol::Tcp => limits::TCP_TIMEOUT,
        };
        let exchange =
            iterator.sender.send(request, timeout, now).map_err(|_| Failure::Overloaded)?;
        let Exchange { attempt, started, .. } = exchange;
        self.pending.push(exchange);
        if attempt.address != estimate.address {
            estimate = self.estimate(attempt.address, now);
        }
        self.tries.record_send(attempt, &estimate, started);
        Ok(self.awaited_from(attempt, &estimate, started))
    }

    /// Returns when the reply to an attempt that was sent at `started` will be late.
    fn awaited_from(&self, attempt: Attempt, estimate: &Estimate, started: Instant) -> Awaited {
        let late_after = match (attempt.protocol, estimate.rtt) {
            (Protocol::Tcp, _) => TCP_ROUND_TRIPS * estimate.timeout(),
            (Protocol::Udp, Some(rtt)) => rtt.late_after(),
            (Protocol::Udp, None) => estimate.timeout(),
        };
        let typical_rtt = &self.context.iterator.infra_cache.typical_rtt;
        let speculate_at =
            estimate.rtt.is_none().then(|| started + typical_rtt.lock().late_after());
        Awaited { attempt, speculate_at, late_at: started + late_after }
    }

    fn stop(&mut self, failure: Failure) {
        self.is_stopped = true;
        self.judge.record_stop(failure, self.tries.has_sent());
    }

    /// Acts on the end of an exchange, and returns its reply if that is usable.
    fn handle(&mut self, Ended { attempt, started, outcome }: Ended) -> Option<ZoneResponse> {
        let Context { iterator, state, .. } = self.context;
        let now = iterator.clock.now();
        self.awaited.take_if(|awaited| awaited.attempt == attempt);
        if matches!(outcome, Some(Outcome::Reply(_) | Outcome::Faulty(_))) {
            state.set_silent(attempt.address, false);
            self.tries.record_reply(attempt.address);
        }
        match self.judge.judge(&self.question, attempt, outcome, &mut self.tries, now) {
            Verdict::Usable(response) => {
                self.record_success(now.saturating_duration_since(started));
                return Some(response);
            }
            Verdict::Remedy(remedy) if !self.is_stopped => {
                self.send_and_await(remedy, self.estimate(remedy.address, now), now)
            }
            // An unreachable address says nothing about how the zone handles minimised queries, so
            // it is no reason to reveal more of the name.
            Verdict::Unreachable => self.counted_tries = self.counted_tries.saturating_sub(1),
            Verdict::Stop(failure) => self.stop(failure),
            Verdict::Remedy(_) | Verdict::Continue => {}
        }
        None
    }

    fn record_success(&self, round_trip: Duration) {
        let Context { iterator, state, dependent_zones, .. } = self.context;
        state.record_usable_reply(&self.delegation.zone);
        iterator.infra_cache.typical_rtt.lock().update(round_trip);
        // Nested lookups are left incomplete, or one question would set off a cascade of them.
        let is_incomplete = dependent_zones.is_empty() && self.addresses.is_incomplete();
        if is_incomplete || iterator.delegations.is_hints(&self.delegation) {
            state.complete_later(&self.delegation);
        }
    }

    /// Returns the fallback reply if there is one, and otherwise the most informative failure.
    fn give_up(&mut self, now: Instant) -> Result<ZoneResponse, Failure> {
        if now >= self.context.state.deadline && now < self.started + limits::FAIR_TIME {
            return Err(Limit::Time.into());
        }
        let has_no_address = self.addresses.found.is_empty() && !self.addresses.is_running();
        let default = if has_no_address { self.addresses.failure } else { Failure::Silent };
        let response = self.judge.give_up(default)?;
        self.context.state.record_usable_reply(&self.delegation.zone);
        Ok(response)
    }
}

impl Drop for ZoneQuery<'_> {
    fn drop(&mut self) {
        self.pending.drain(..).for_each(Exchange::finish_in_background);
    }
}
