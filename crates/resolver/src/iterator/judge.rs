//! Judges the replies of a zone's servers to one question: which is usable, which calls for another
//! kind of query, and which is believed only if no server gives a better one.

use std::sync::Arc;

use odoh_wire::{Flags, Message, Question, Rcode};
use tokio::time::Instant;

use super::attempt::{Attempt, Fault, Format};
use super::delegation::{Delegation, Referral};
use super::infra_cache::Server;
use super::reply::Reply;
use super::scrub::{Doubt, Scrubbed, scrub};
use super::sender::Outcome;
use super::state::Context;
use super::tries::Tries;
use crate::{Failure, Limit, Protocol, limits};

/// How hard to try for a reply.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Effort {
    /// Give up after a few tries. For minimised and priming queries, which have a fallback.
    Limited,
    /// Try every address, look up servers whose glue may be out of date, and wait for as long as
    /// the question may.
    Full,
}

/// A usable reply from a zone.
pub(super) enum ZoneResponse {
    Answer(Arc<Reply>),
    Referral(Box<Referral>),
    /// A referral to the zone itself. It means NODATA if the server is authoritative for the zone,
    /// which the caller must find out.
    SelfReferral(Arc<Reply>),
}

/// What the end of one exchange means for the query.
pub(super) enum Verdict {
    Usable(ZoneResponse),
    /// This attempt at the same server should be made at once.
    Remedy(Attempt),
    /// The query was not delivered.
    Unreachable,
    /// No further query can be sent.
    Stop(Failure),
    Continue,
}

pub(super) struct Judge<'a> {
    context: Context<'a>,
    delegation: Arc<Delegation>,
    effort: Effort,
    /// The best of the doubtful replies.
    fallback: Option<(Doubt, Arc<Reply>)>,
    /// The time since which there has been something to fall back on, here or in the caller.
    fallback_since: Option<Instant>,
    empty_replies: u32,
    /// Whether any of the zone's servers has replied.
    zone_responds: bool,
    /// The most informative failure of a server so far.
    failure: Option<Failure>,
    /// The limit or overload that kept a server from being heard.
    own_failure: Option<Failure>,
}

impl<'a> Judge<'a> {
    /// `bogus_since` is set if the caller holds a reply of the zone that has failed validation.
    pub(super) fn new(
        context: Context<'a>,
        delegation: &Arc<Delegation>,
        effort: Effort,
        bogus_since: Option<Instant>,
    ) -> Self {
        Self {
            context,
            delegation: delegation.clone(),
            effort,
            fallback: None,
            fallback_since: bogus_since,
            empty_replies: 0,
            zone_responds: bogus_since.is_some(),
            failure: None,
            own_failure: None,
        }
    }

    pub(super) fn zone_responds(&self) -> bool {
        self.zone_responds
    }

    pub(super) fn fallback_since(&self) -> Option<Instant> {
        self.fallback_since
    }

    /// Judges the outcome of `attempt`, which is `None` if the query was evicted, and records in
    /// `tries` what is left to try at that server.
    pub(super) fn judge(
        &mut self,
        question: &Question,
        attempt: Attempt,
        outcome: Option<Outcome>,
        tries: &mut Tries,
        now: Instant,
    ) -> Verdict {
        match outcome {
            Some(Outcome::Reply(message)) => {
                self.zone_responds = true;
                self.judge_reply(question, attempt, &message, tries, now)
            }
            Some(Outcome::Faulty(fault)) => {
                self.zone_responds = true;
                self.failure = Some(Failure::Lame);
                let remedy = tries.remedy(attempt, fault, self.delegation.expects_dnssec(), now);
                remedy.map_or(Verdict::Continue, Verdict::Remedy)
            }
            // The server has no TCP, but it still has its UDP tries.
            Some(Outcome::Unreachable) if attempt.protocol == Protocol::Tcp => {
                tries.retry_at(attempt.address, now + limits::MIN_TIMEOUT);
                Verdict::Continue
            }
            Some(Outcome::Unreachable) => {
                tries.exclude(attempt.address);
                // A network error often means only that one address family is unreachable, so it
                // does not replace another failure.
                self.failure.get_or_insert(Failure::Network);
                Verdict::Unreachable
            }
            Some(Outcome::Overloaded) => Verdict::Stop(Failure::Overloaded),
            None => {
                self.own_failure = Some(Failure::Overloaded);
                Verdict::Continue
            }
        }
    }

    fn judge_reply(
        &mut self,
        question: &Question,
        attempt: Attempt,
        message: &Message,
        tries: &mut Tries,
        now: Instant,
    ) -> Verdict {
        let scrubbed = scrub(message, question, &self.delegation.zone, attempt.address);
        let server =
            self.context.iterator.infra_cache.server(attempt.address, &self.delegation.zone);
        let scrubbed = match scrubbed {
            Scrubbed::Answer(reply) if reply.is_unproved_nxdomain() => {
                let Some(remedy) = self.confirm_nxdomain(&server, attempt, tries, now) else {
                    return Verdict::Usable(ZoneResponse::Answer(reply.into()));
                };
                self.hold_back(Doubt::Denial, *reply, now);
                return Verdict::Remedy(remedy);
            }
            other => other,
        };
        self.remember_server(&server, attempt, &scrubbed);
        let has_records = matches!(scrubbed, Scrubbed::Doubtful(Doubt::CachedRecords, _));
        match scrubbed {
            Scrubbed::Referral(referral) => {
                return Verdict::Usable(ZoneResponse::Referral(referral));
            }
            Scrubbed::Answer(reply) => return Verdict::Usable(ZoneResponse::Answer(reply.into())),
            Scrubbed::Doubtful(doubt, reply) if self.is_good_enough(doubt, &reply) => {
                return Verdict::Usable(ZoneResponse::Answer(reply.into()));
            }
            Scrubbed::Doubtful(doubt, reply) => {
                self.hold_back(doubt, *reply, now);
                let is_empty = matches!(doubt, Doubt::Empty | Doubt::AuthoritativeEmpty);
                if is_empty && self.empty_replies < limits::EMPTY_REPLY_RETRIES {
                    self.empty_replies += 1;
                    tries.retry_at(attempt.address, now);
                    return Verdict::Continue;
                }
            }
            Scrubbed::Lame | Scrubbed::Error => {}
        }
        tries.exclude(attempt.address);
        self.failure = Some(Failure::Lame);
        if !has_records && let Some(last_resort) = self.last_resort(attempt, message, tries) {
            tries.add_last_resort(last_resort);
        }
        Verdict::Continue
    }

    /// Returns whether a doubtful reply is used without hearing further servers.
    fn is_good_enough(&self, doubt: Doubt, reply: &Reply) -> bool {
        match doubt {
            // The validator judges a signed denial, so the AA bit does not matter.
            Doubt::Denial => self.delegation.has_ds && !reply.proofs.is_empty(),
            Doubt::AuthoritativeEmpty => self.empty_replies == limits::EMPTY_REPLY_RETRIES,
            _ => false,
        }
    }

    /// Keeps `reply` as the fallback, unless a more credible one is already held.
    fn hold_back(&mut self, doubt: Doubt, reply: Reply, now: Instant) {
        self.fallback_since.get_or_insert(now);
        if self.fallback.as_ref().is_none_or(|(best, _)| doubt >= *best) {
            self.fallback = Some((doubt, reply.into()));
        }
    }

    /// Returns what may still be tried at a server that has answered `attempt` with a useless
    /// `message`, should the other servers fail too.
    fn last_resort(&self, attempt: Attempt, message: &Message, tries: &Tries) -> Option<Attempt> {
        let is_resolver = message.flags.has(Flags::RA) && !message.flags.has(Flags::AA);
        if is_resolver && !attempt.recursion_desired {
            return Some(Attempt { recursion_desired: true, ..attempt });
        }
        if !matches!(message.rcode, Rcode::REFUSED | Rcode::SERVFAIL) {
            return None;
        }
        // Some servers return an error for any EDNS option that they do not know.
        if message.cookie().is_none() && tries.repeats(attempt.without_cookie()) == 0 {
            return Some(attempt.without_cookie());
        }
        // The error may come from a passing overload, or from one instance of several.
        (self.effort == Effort::Full).then_some(attempt)
    }

    /// Returns a query without the cookie if an NXDOMAIN may be the server's reaction to it, as it
    /// is with some load balancers. Each server is checked once.
    fn confirm_nxdomain(
        &self,
        server: &Server,
        attempt: Attempt,
        tries: &mut Tries,
        now: Instant,
    ) -> Option<Attempt> {
        server.state.lock().lame = false;
        let cookies = &mut server.host.lock().cookies;
        if attempt.format != Format::Cookie {
            // The denial stands without the cookie too.
            if tries.repeats(Attempt { format: Format::Cookie, ..attempt }) > 0 {
                cookies.record_tolerated();
            }
            return None;
        }
        // Lookups of name servers are exempt, or an NXNS attack would gain queries.
        if cookies.is_tolerated() || !self.context.dependent_zones.is_empty() {
            return None;
        }
        let fault = Fault::Rejected { knows_edns: true };
        tries.remedy(attempt, fault, true, now).filter(|remedy| remedy.format == Format::Edns)
    }

    /// Records in the infrastructure cache whether the server is lame, and what kind of query works.
    fn remember_server(&self, server: &Server, attempt: Attempt, scrubbed: &Scrubbed) {
        if attempt.format == Format::Cookie
            && matches!(scrubbed, Scrubbed::Answer(_) | Scrubbed::Referral(_))
        {
            server.host.lock().cookies.record_tolerated();
        }
        let mut state = server.state.lock();
        state.lame = match scrubbed {
            Scrubbed::Answer(_) | Scrubbed::Referral(_) | Scrubbed::Error => false,
            Scrubbed::Doubtful(doubt, _) => *doubt != Doubt::AuthoritativeEmpty,
            Scrubbed::Lame => true,
        };
        if matches!(scrubbed, Scrubbed::Lame | Scrubbed::Error) {
            return;
        }
        state.needs_recursion = attempt.recursion_desired && state.lame;
        // Remember the lack of EDNS only for unsigned zones. Signatures need EDNS, so one forged
        // FORMERR could otherwise make a signed zone bogus until the entry expires.
        if attempt.format != Format::Plain || !self.delegation.expects_dnssec() {
            state.format = attempt.format;
        }
    }

    /// Records why no further query can be sent.
    pub(super) fn record_stop(&mut self, failure: Failure, has_sent: bool) {
        if failure != Limit::SendsToZone.into() {
            self.own_failure = Some(failure);
        } else if self.zone_responds || !has_sent {
            // If no server replied at all, as behind a firewall, the outage is the better report.
            self.failure = Some(failure);
        }
    }

    /// Returns the fallback reply, or else the most informative failure or `default`.
    pub(super) fn give_up(&mut self, default: Failure) -> Result<ZoneResponse, Failure> {
        // The server that was not heard might have had a better reply than the fallback.
        if let Some(failure) = self.own_failure {
            return Err(failure);
        }
        match self.fallback.take() {
            Some((Doubt::SelfReferral, reply)) => Ok(ZoneResponse::SelfReferral(reply)),
            Some((_, reply)) => Ok(ZoneResponse::Answer(reply)),
            None => Err(self.failure.unwrap_or(default)),
        }
    }
}
