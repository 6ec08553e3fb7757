//! Puts one question to one zone, trying its servers in turn until one gives a usable reply.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use odoh_wire::{Flags, Message, Question, Rcode};
use tokio::time::{Instant, timeout_at};

use super::addresses::{AddressNeed, AddressSearch};
use super::delegation::Delegation;
use super::infra_cache::SelectedServer;
use super::reply::Reply;
use super::scrub::{Referral, Scrubbed, scrub};
use super::sender::{Attempt, AttemptOutcome};
use super::state::Context;
use crate::{Failure, Limit, Protocol, limits};

/// A usable reply from a zone.
pub(super) enum ZoneResponse {
    Answer(Box<Reply>),
    Referral(Box<Referral>),
}

/// How hard to try for a reply.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effort {
    /// Give up after a few tries. For minimised and priming queries, which have a fallback.
    Limited,
    /// Try every address, and look up servers whose glue may be out of date.
    Full,
}

/// The state of one question to one zone, across all its tries.
pub(super) struct ZoneQuery<'a> {
    context: Context<'a>,
    delegation: &'a Delegation,
    question: Question,
    addresses: AddressSearch<'a>,
    /// How often each address has been tried. An excluded address counts as having had all its
    /// tries.
    tries: HashMap<SocketAddr, u8>,
    /// The queries in flight. Each stays here past its time-out, since a late reply is still
    /// usable.
    pending: FuturesUnordered<BoxFuture<'static, Option<AttemptOutcome>>>,
    /// A retry at the same server, over TCP or without EDNS, which is sent before any other query.
    follow_up: Option<Attempt>,
    /// An empty or non-authoritative reply, to be used if no better one arrives.
    fallback: Option<Box<Reply>>,
    empty_replies: u32,
    /// The number of tries that failed with a network error.
    unreachable: u32,
    /// Whether any of the zone's servers has replied.
    zone_responds: bool,
    /// The most informative failure so far.
    failure: Option<Failure>,
}

impl<'a> ZoneQuery<'a> {
    pub(super) fn new(
        context: Context<'a>,
        delegation: &'a Delegation,
        question: Question,
        rejected: &[SocketAddr],
    ) -> Self {
        Self {
            context,
            delegation,
            question,
            addresses: AddressSearch::new(context, delegation),
            tries: rejected.iter().map(|server| (*server, limits::TRIES_PER_ADDRESS)).collect(),
            pending: FuturesUnordered::new(),
            follow_up: None,
            fallback: None,
            empty_replies: 0,
            unreachable: 0,
            zone_responds: !rejected.is_empty(),
            failure: None,
        }
    }

    /// Queries servers until one gives a usable reply. `sends` counts the iteration's queries to
    /// this zone, including earlier minimised ones.
    pub(super) async fn run(
        mut self,
        effort: Effort,
        sends: &mut u32,
    ) -> Result<ZoneResponse, Failure> {
        let mut started = 0;
        while *sends < limits::SENDS_PER_ZONE {
            let attempt = match self.follow_up.take() {
                Some(attempt) => attempt,
                // Tries at unreachable addresses do not count. They say nothing about how the zone
                // handles minimised queries, so they are no reason to reveal more of the name.
                None if effort == Effort::Limited
                    && started >= limits::MINIMISE_TRIES + self.unreachable =>
                {
                    return self.give_up();
                }
                None => match self.next_server(effort).await? {
                    Some(server) => {
                        started += 1;
                        Attempt { server, protocol: Protocol::Udp }
                    }
                    None if self.pending.is_empty() => return self.give_up(),
                    None => match self.wait_for_reply(limits::QUESTION_TIME, None).await? {
                        Some(response) => return Ok(response),
                        None => continue,
                    },
                },
            };
            *sends += 1;
            self.send(attempt)?;
            let wait = match attempt.protocol {
                Protocol::Udp => attempt.server.timeout,
                Protocol::Tcp => limits::TCP_TIMEOUT,
            };
            if let Some(response) = self.wait_for_reply(wait, Some(attempt.server.address)).await? {
                return Ok(response);
            }
        }
        // If no server replied at all, as behind a firewall, report the outage and not the limit.
        if self.zone_responds || started == 0 {
            self.failure = Some(Limit::SendsToZone.into());
        }
        self.give_up()
    }

    /// Returns the fallback reply if there is one, and otherwise the most informative failure.
    fn give_up(self) -> Result<ZoneResponse, Failure> {
        let default_failure =
            if self.addresses.found.is_empty() { self.addresses.failure } else { Failure::Silent };
        self.fallback.map(ZoneResponse::Answer).ok_or(self.failure.unwrap_or(default_failure))
    }

    /// Chooses the next server. It looks for more addresses before it settles for one that is poor
    /// or has already been tried.
    async fn next_server(&mut self, effort: Effort) -> Result<Option<SelectedServer>, Failure> {
        loop {
            let tries = |address: &SocketAddr| self.tries.get(address).copied().unwrap_or(0);
            let candidates = self.addresses.found.iter().map(|address| (*address, tries(address)));
            let candidates = candidates.filter(|(_, tries)| *tries < limits::TRIES_PER_ADDRESS);
            let selected = self.context.iterator.infra_cache.select(
                candidates,
                &self.delegation.zone,
                self.question.rtype,
            );
            let is_good =
                selected.is_some_and(|selected| !selected.is_poor && tries(&selected.address) == 0);
            let need = AddressNeed {
                no_server_left: selected.is_none(),
                recheck_glue: effort == Effort::Full,
                zone_responds: self.zone_responds,
            };
            if is_good || !self.addresses.find_more(need).await? {
                return Ok(selected);
            }
        }
    }

    fn send(&mut self, attempt: Attempt) -> Result<(), Failure> {
        self.context.budget.charge_send()?;
        let any_server_will_do = self.tries.is_empty();
        let tries = self.tries.entry(attempt.server.address).or_default();
        let earlier_tries = (!any_server_will_do).then_some(*tries);
        *tries += 1;
        let mut ticket = self.context.iterator.sender.send(
            &self.delegation.zone,
            &self.question,
            attempt,
            earlier_tries,
        )?;
        self.pending.push(Box::pin(async move { ticket.wait().await.ok() }));
        Ok(())
    }

    /// Handles outcomes until one is usable, a follow-up is due, the `awaited` server has
    /// responded, or `wait` has passed.
    async fn wait_for_reply(
        &mut self,
        wait: Duration,
        awaited: Option<SocketAddr>,
    ) -> Result<Option<ZoneResponse>, Failure> {
        let deadline = Instant::now() + wait;
        while let Ok(Some(sent)) = timeout_at(deadline, self.pending.next()).await {
            let (attempt, outcome) = sent.ok_or(Failure::Overloaded)?;
            let server = attempt.server.address;
            if let Some(chosen) = awaited
                && !self.tries.contains_key(&server)
            {
                // Our query was merged with one to another server, so the chosen server is untried.
                self.tries.remove(&chosen);
                self.tries.insert(server, 1);
            }
            let response = match outcome {
                Ok(message) => self.handle_reply(attempt, &message),
                Err(Failure::Overloaded) => return Err(Failure::Overloaded),
                // UDP packets get lost, so a time-out does not exclude the server.
                Err(Failure::Silent) if attempt.protocol == Protocol::Udp => continue,
                Err(failure) => self.exclude_server(server, failure),
            };
            if response.is_some() || self.follow_up.is_some() || awaited == Some(server) {
                return Ok(response);
            }
        }
        Ok(None)
    }

    /// Stops using `server` for this question. Always returns `None`, for the caller to pass on.
    fn exclude_server(&mut self, server: SocketAddr, failure: Failure) -> Option<ZoneResponse> {
        self.tries.insert(server, limits::TRIES_PER_ADDRESS);
        self.unreachable += u32::from(failure == Failure::Network);
        // A network error often means only that one address family is unreachable, so it does not
        // replace another failure.
        if self.failure.is_none() || failure != Failure::Network {
            self.failure = Some(failure);
        }
        None
    }

    fn handle_reply(&mut self, attempt: Attempt, message: &Message) -> Option<ZoneResponse> {
        let server = attempt.server.address;
        let zone = &self.delegation.zone;
        let infra_cache = &self.context.iterator.infra_cache;
        self.zone_responds = true;
        // Discard a truncated reply and retry over TCP (RFC 2181 §9).
        if message.flags.has(Flags::TC) {
            if attempt.protocol == Protocol::Udp {
                self.follow_up = Some(Attempt { protocol: Protocol::Tcp, ..attempt });
            }
            return self.exclude_server(server, Failure::Lame);
        }
        // A server that does not know EDNS rejects the query, so retry without it
        // (RFC 6891 §6.2.2).
        if attempt.server.edns && matches!(message.rcode, Rcode::FORMERR | Rcode::NOTIMP) {
            let without_edns = SelectedServer { edns: false, ..attempt.server };
            self.follow_up = Some(Attempt { server: without_edns, ..attempt });
            return self.exclude_server(server, Failure::Lame);
        }
        // Remember the lack of EDNS only for unsigned zones. Signatures need EDNS, so one forged
        // FORMERR could otherwise make a signed zone bogus until the entry expires.
        if !attempt.server.edns && message.rcode.is_answer() && !self.delegation.expects_dnssec() {
            infra_cache.record_no_edns(server, zone);
        }
        let scrubbed = scrub(message, &self.question, zone, server);
        let is_lame = matches!(scrubbed, Scrubbed::Lame | Scrubbed::Recursive(_));
        infra_cache.record_lame(server, zone, is_lame);
        match scrubbed {
            Scrubbed::Answer(reply) => Some(ZoneResponse::Answer(reply)),
            Scrubbed::Referral(referral) => Some(ZoneResponse::Referral(referral)),
            Scrubbed::Empty(reply) if self.empty_replies == limits::EMPTY_REPLY_RETRIES => {
                Some(ZoneResponse::Answer(reply))
            }
            Scrubbed::Empty(reply) => {
                self.empty_replies += 1;
                self.fallback.get_or_insert(reply);
                None
            }
            Scrubbed::Recursive(reply) => {
                self.fallback = Some(reply);
                self.exclude_server(server, Failure::Lame)
            }
            Scrubbed::Lame | Scrubbed::Error => self.exclude_server(server, Failure::Lame),
        }
    }
}
