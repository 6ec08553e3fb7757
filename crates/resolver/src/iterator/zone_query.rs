//! Puts one question to one zone, going from server to server until one gives a usable reply.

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

pub(super) enum ZoneResponse {
    Answer(Box<Reply>),
    Referral(Box<Referral>),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effort {
    /// For a query that the descent can do without.
    Limited,
    Full,
}

pub(super) struct ZoneQuery<'a> {
    context: Context<'a>,
    delegation: &'a Delegation,
    question: Question,
    addresses: AddressSearch<'a>,
    /// A server that is not to be asked again counts as fully tried.
    tries: HashMap<SocketAddr, u8>,
    /// A query stays here past its time-out, since a late reply is as good as any.
    pending: FuturesUnordered<BoxFuture<'static, Option<AttemptOutcome>>>,
    /// The same server again, over TCP or without EDNS.
    follow_up: Option<Attempt>,
    fallback: Option<Box<Reply>>,
    empty_replies: u32,
    unreachable: u32,
    zone_responds: bool,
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

    /// `sends` counts the queries that this zone has had from the descent.
    pub(super) async fn run(
        mut self,
        effort: Effort,
        sends: &mut u32,
    ) -> Result<ZoneResponse, Failure> {
        let mut started = 0;
        while *sends < limits::SENDS_PER_ZONE {
            let attempt = match self.follow_up.take() {
                Some(attempt) => attempt,
                // An address without a route has been shown nothing, so it is no reason to show more.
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
        // Where no one has replied, as behind a firewall, the outage is the cause to report.
        if self.zone_responds || started == 0 {
            self.failure = Some(Limit::SendsToZone.into());
        }
        self.give_up()
    }

    fn give_up(self) -> Result<ZoneResponse, Failure> {
        let default_failure =
            if self.addresses.found.is_empty() { self.addresses.failure } else { Failure::Silent };
        self.fallback.map(ZoneResponse::Answer).ok_or(self.failure.unwrap_or(default_failure))
    }

    /// Looks for more addresses before it asks one twice, or asks a poor one.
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

    /// Takes in outcomes until one is usable, `awaited` has had its say, or the time is up.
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
                // We joined a query to another server, so the one that we chose is still untried.
                self.tries.remove(&chosen);
                self.tries.insert(server, 1);
            }
            let response = match outcome {
                Ok(message) => self.handle_reply(attempt, &message),
                Err(Failure::Overloaded) => return Err(Failure::Overloaded),
                Err(Failure::Silent) if attempt.protocol == Protocol::Udp => continue,
                Err(failure) => self.exclude_server(server, failure),
            };
            if response.is_some() || self.follow_up.is_some() || awaited == Some(server) {
                return Ok(response);
            }
        }
        Ok(None)
    }

    fn exclude_server(&mut self, server: SocketAddr, failure: Failure) -> Option<ZoneResponse> {
        self.tries.insert(server, limits::TRIES_PER_ADDRESS);
        self.unreachable += u32::from(failure == Failure::Network);
        // An unroutable address family is the least telling of causes.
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
        if message.flags.has(Flags::TC) {
            if attempt.protocol == Protocol::Udp {
                self.follow_up = Some(Attempt { protocol: Protocol::Tcp, ..attempt });
            }
            return self.exclude_server(server, Failure::Lame);
        }
        if attempt.server.edns && matches!(message.rcode, Rcode::FORMERR | Rcode::NOTIMP) {
            let without_edns = SelectedServer { edns: false, ..attempt.server };
            self.follow_up = Some(Attempt { server: without_edns, ..attempt });
            return self.exclude_server(server, Failure::Lame);
        }
        // In a signed zone, one forged FORMERR would otherwise strip the signatures for a while.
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
