//! The path from a query to its reply.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use odoh_daemon::{ConfigError, ConfigFile};
use odoh_merge::{Limits, Merger, Overloaded, Ticket};
use odoh_policy::{Lists, SpecialUse, drop_private_addresses};
use odoh_wire::{Class, EncodedAnswer, ErrorCode, Query, Rcode, Rejected, Rtype};
use tokio::time::timeout;

use crate::cache::{AnswerCache, Entry, Freshness, Moment};
use crate::{Lookup, Upstream, config};

/// A target sees only relays, so waiters cannot be capped by address. These caps keep a held-back
/// answer from releasing an unbounded burst (DNSBomb, CVE-2024-33655).
const IN_FLIGHT: Limits = Limits {
    running: 4_096,
    waiters_each: 1_000,
    waiters: 16_384,
    evict_after: odoh_resolver::limits::EVICT_AFTER,
};

/// How long a fresh answer is awaited when there is a stale one (RFC 8767 §5).
const STALE_AFTER: Duration = Duration::from_millis(1_800);
/// The TTL of a stale answer (RFC 8767 §4).
const STALE_TTL: u32 = 30;

#[non_exhaustive]
pub struct Settings {
    pub cache: config::Cache,
    pub access: config::Access,
    pub lists: Lists,
    pub special_use: SpecialUse,
    pub rebind_protection: bool,
}

impl Settings {
    /// Also reads the lists.
    pub fn load(
        file: &ConfigFile,
        cache: config::Cache,
        filter: &config::Filter,
        access: config::Access,
        mut special_use: SpecialUse,
    ) -> Result<Self, ConfigError> {
        if filter.disable_firefox_doh {
            special_use.deny_firefox_canary();
        }
        let (lists, rebind_protection) = (filter.load_lists(file)?, filter.rebind_protection);
        Ok(Self { cache, access, lists, special_use, rebind_protection })
    }
}

pub struct Service<U> {
    upstream: U,
    settings: Settings,
    cache: AnswerCache,
    in_flight: Merger<Lookup, Arc<Entry>>,
}

/// How far a query gets without waiting.
pub(crate) enum Begun {
    Done(Option<Vec<u8>>),
    Waiting(Waiting),
}

pub(crate) struct Waiting {
    query: Query,
    limit: usize,
    ticket: Result<Ticket<Arc<Entry>>, Overloaded>,
    stale: Option<Arc<Entry>>,
}

/// How a query arrived.
#[derive(Clone, Copy)]
pub(crate) enum Via {
    Udp(IpAddr),
    Tcp(IpAddr),
    /// Inside another protocol, which has room for a reply of this many bytes.
    Tunnel(usize),
}

impl<U: Upstream> Service<U> {
    pub fn new(upstream: U, settings: Settings) -> Arc<Self> {
        let cache = AnswerCache::new(settings.cache.size.0);
        Arc::new(Self { upstream, settings, cache, in_flight: Merger::new(IN_FLIGHT) })
    }

    /// Answers a query in at most `limit` bytes. `None` if the packet is to be met with silence.
    pub async fn answer(self: &Arc<Self>, packet: &[u8], limit: usize) -> Option<Vec<u8>> {
        self.complete(self.begin(packet, Via::Tunnel(limit))).await
    }

    pub(crate) async fn complete(&self, begun: Begun) -> Option<Vec<u8>> {
        match begun {
            Begun::Done(reply) => reply,
            Begun::Waiting(waiting) => Some(self.finish(waiting).await),
        }
    }

    pub(crate) fn begin(self: &Arc<Self>, packet: &[u8], via: Via) -> Begun {
        let query = match Query::decode(packet) {
            Ok(query) => query,
            Err(Rejected::Ignore) => return Begun::Done(None),
            Err(Rejected::Reply(error)) => return Begun::Done(Some(error)),
        };
        let (limit, client) = match via {
            Via::Udp(client) => (query.udp_limit(), Some(client)),
            Via::Tcp(client) => (odoh_wire::MAX_MESSAGE_SIZE, Some(client)),
            Via::Tunnel(limit) => (limit, None),
        };
        if let Some(reply) =
            self.refuse(&query, client).or_else(|| self.answer_locally(&query, limit))
        {
            return Begun::Done(Some(reply));
        }
        let (dnssec_ok, checking_disabled) = (query.dnssec_ok(), query.checking_disabled());
        let lookup = Lookup { question: query.question.clone(), dnssec_ok, checking_disabled };
        let cached = self
            .cache
            .get(&lookup)
            .and_then(|entry| Some((entry.freshness(Moment::now())?, entry)));
        let stale = match cached {
            Some((Freshness::Fresh { age }, entry)) => {
                if let Some(left) =
                    entry.claim_prefetch(age).filter(|_| self.settings.cache.prefetch)
                {
                    drop(self.fetch(lookup, left + 2));
                }
                return Begun::Done(Some(self.serve(&query, &entry, age, limit)));
            }
            Some((Freshness::Stale { refresh_due }, entry)) if self.settings.cache.serve_stale => {
                if !refresh_due {
                    return Begun::Done(Some(self.serve_stale(&query, &entry, limit)));
                }
                Some(entry)
            }
            _ => None,
        };
        Begun::Waiting(Waiting { query, limit, ticket: self.fetch(lookup, 0), stale })
    }

    pub(crate) async fn finish(&self, Waiting { query, limit, ticket, stale }: Waiting) -> Vec<u8> {
        let fetched = async { ticket?.wait().await };
        let entry = match stale {
            None => fetched.await,
            Some(stale) => match timeout(STALE_AFTER, fetched).await {
                Ok(Ok(entry)) if !entry.is_outage() => Ok(entry),
                _ => {
                    stale.note_failed_refresh(Moment::now());
                    return self.serve_stale(&query, &stale, limit);
                }
            },
        };
        match entry {
            Ok(entry) => self.serve(&query, &entry, 0, limit),
            Err(Overloaded) => {
                error(&query, Rcode::SERVFAIL, ErrorCode::OTHER, "too many queries in flight")
            }
        }
    }

    fn refuse(&self, query: &Query, client: Option<IpAddr>) -> Option<Vec<u8>> {
        let rtype = query.question.rtype;
        let (rcode, code, text) =
            if client.is_some_and(|client| !self.settings.access.allows_dns(client)) {
                // Without text, so that the reply to a forged source is no larger than the query.
                (Rcode::REFUSED, ErrorCode::PROHIBITED, "")
            } else if query.question.class != Class::IN {
                (Rcode::REFUSED, ErrorCode::NOT_SUPPORTED, "only class IN is served")
            } else if rtype.is_transfer() {
                (Rcode::REFUSED, ErrorCode::NOT_SUPPORTED, "a resolver has no zones to transfer")
            } else if rtype.is_meta() && rtype != Rtype::ANY {
                (Rcode::FORMERR, ErrorCode::INVALID_QUERY_TYPE, "not a type that can be asked for")
            } else {
                return None;
            };
        Some(error(query, rcode, code, text))
    }

    fn answer_locally(&self, query: &Query, limit: usize) -> Option<Vec<u8>> {
        match self.settings.special_use.answer(&query.question, query.dnssec_ok()) {
            Some(answer) => Some(query.reply(&answer.encode(&query.question)?, |ttl| ttl, limit)),
            None => self.settings.lists.blocks(&query.question.name).then(|| blocked(query)),
        }
    }

    fn fetch(
        self: &Arc<Self>,
        lookup: Lookup,
        min_ttl_left: u32,
    ) -> Result<Ticket<Arc<Entry>>, Overloaded> {
        let service = self.clone();
        self.in_flight.join(lookup.clone(), || async move {
            let mut answer = service.upstream.resolve(&lookup, min_ttl_left).await;
            if !lookup.dnssec_ok {
                answer.strip_dnssec(lookup.question.rtype);
            }
            if service.settings.rebind_protection
                && !service.settings.special_use.is_delegated(&lookup.question.name)
            {
                drop_private_addresses(&mut answer);
            }
            let entry = Arc::new(Entry::new(&lookup, &answer, Moment::now()));
            service.cache.update(lookup, &entry);
            entry
        })
    }

    /// An allowed name stays allowed wherever it leads.
    fn blocks_alias(&self, query: &Query, entry: &Entry) -> bool {
        let lists = &self.settings.lists;
        entry.aliases.iter().any(|alias| lists.blocks(alias)) && !lists.allows(&query.question.name)
    }

    fn serve(&self, query: &Query, entry: &Entry, age: u32, limit: usize) -> Vec<u8> {
        if self.blocks_alias(query, entry) {
            return blocked(query);
        }
        reply(query, &entry.answer, |ttl| ttl.saturating_sub(age), limit)
    }

    /// Without AD, as the signatures may have expired too.
    fn serve_stale(&self, query: &Query, entry: &Entry, limit: usize) -> Vec<u8> {
        if self.blocks_alias(query, entry) {
            return blocked(query);
        }
        let mut answer = entry.answer.clone();
        let code = if answer.rcode == Rcode::NXDOMAIN {
            ErrorCode::STALE_NXDOMAIN
        } else {
            ErrorCode::STALE_ANSWER
        };
        (answer.authentic, answer.error) =
            (false, Some(code.because("no fresh answer could be had")));
        reply(query, &answer, |_| STALE_TTL, limit)
    }
}

/// Beyond UDP's sizes there is nothing for TC to send the asker to.
fn reply(query: &Query, answer: &EncodedAnswer, age: impl Fn(u32) -> u32, limit: usize) -> Vec<u8> {
    if limit > query.udp_limit() && !query.has_room_for(answer, limit) {
        return error(query, Rcode::SERVFAIL, ErrorCode::OTHER, "the answer is too large to send");
    }
    query.reply(answer, age, limit)
}

fn error(query: &Query, rcode: Rcode, code: ErrorCode, text: &'static str) -> Vec<u8> {
    query.error(rcode, Some(&code.because(text)))
}

fn blocked(query: &Query) -> Vec<u8> {
    error(query, Rcode::NXDOMAIN, ErrorCode::BLOCKED, "the name is on a block list")
}
