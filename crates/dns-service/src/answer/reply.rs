//! The replies that one query can get, and the policy that is applied on the way out.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use odoh_wire::{Answer, Class, EncodedAnswer, ErrorCode, Message, Query, Rcode, Record, Rtype};

use crate::answer::snapshot::{Detour, InForce};
use crate::cache::memory::Entry;
use crate::config::BlockedAnswer;

/// The TTL of a stale answer (RFC 8767 §4).
const STALE_TTL: u32 = 30;
/// The TTL of a null address: short, so that a name that is allowed soon works again.
const BLOCKED_TTL: u32 = 10;

/// Where a reply came from.
#[derive(Clone, Copy)]
pub(crate) enum Source {
    Local,
    Blocked,
    Cache,
    Stale,
    Upstream,
    /// The packet was no query that we can answer.
    Rejected,
}

pub(crate) const SOURCES: [&str; 6] = ["local", "blocked", "cache", "stale", "upstream", "local"];

impl Source {
    pub(crate) fn name(self) -> &'static str {
        SOURCES[self as usize]
    }
}

/// The one error that has zero in the header's four bits is BADVERS.
pub(crate) fn rcode_of(reply: &[u8], source: Source) -> Rcode {
    match (reply.get(3).map_or(0, |flags| flags & 0xf), source) {
        (0, Source::Rejected) => Rcode::BADVERS,
        (rcode, _) => Rcode(rcode.into()),
    }
}

pub(crate) type Reply = (Source, Vec<u8>);

pub(crate) struct Replier<'a> {
    pub(crate) query: &'a Query,
    /// The most bytes that the reply may have.
    pub(crate) limit: usize,
    pub(crate) in_force: &'a InForce,
    /// If there is one, the answers that are handed in are to its question.
    pub(crate) detour: Option<&'a Detour>,
}

/// The reply to a query that is not to be answered. `client` is the sender of a plain DNS query.
pub(crate) fn refusal(query: &Query, client: Option<IpAddr>, in_force: &InForce) -> Option<Reply> {
    let rtype = query.question.rtype;
    let (rcode, code, text) =
        if client.is_some_and(|client| !in_force.settings.access.allows_dns(client)) {
            // Without text, so that the reply to a forged source is hardly larger than the query.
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
    Some((Source::Local, query.error(rcode, Some(&code.because(text)))))
}

impl Replier<'_> {
    pub(crate) fn local(&self, answer: Answer) -> Reply {
        (Source::Local, self.encode_whole(self.after_detour(answer)))
    }

    pub(crate) fn fresh(&self, source: Source, entry: &Entry, age: u32) -> Reply {
        self.blocked_alias(entry)
            .unwrap_or_else(|| (source, self.encode(&entry.answer, |ttl| ttl.saturating_sub(age))))
    }

    /// Without AD, as the signatures may have expired too.
    pub(crate) fn stale(&self, entry: &Entry) -> Reply {
        let mut answer = entry.answer.clone();
        let code = if answer.rcode == Rcode::NXDOMAIN {
            ErrorCode::STALE_NXDOMAIN
        } else {
            ErrorCode::STALE_ANSWER
        };
        (answer.authentic, answer.error) =
            (false, Some(code.because("no fresh answer could be had")));
        self.blocked_alias(entry)
            .unwrap_or_else(|| (Source::Stale, self.encode(&answer, |_| STALE_TTL)))
    }

    pub(crate) fn overloaded(&self) -> Reply {
        (Source::Local, self.failure("too many queries in flight"))
    }

    fn blocked_alias(&self, entry: &Entry) -> Option<Reply> {
        let blocked = self.in_force.blocked_alias(&self.query.question.name, &entry.aliases);
        blocked.map(|_| self.blocked("it leads to a name on a block list"))
    }

    pub(crate) fn blocked(&self, reason: &'static str) -> Reply {
        let (question, reason) = (&self.query.question, ErrorCode::BLOCKED.because(reason));
        let reply = match self.in_force.settings.blocked_answer {
            BlockedAnswer::Nxdomain => self.query.error(Rcode::NXDOMAIN, Some(&reason)),
            BlockedAnswer::Refused => self.query.error(Rcode::REFUSED, Some(&reason)),
            BlockedAnswer::Null => {
                let nowhere = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
                let records = nowhere
                    .map(|address| Record::address(question.name.clone(), BLOCKED_TTL, address));
                let records =
                    records.into_iter().filter(|record| record.rtype == question.rtype).collect();
                self.encode_whole(Answer { records, ..Answer::error(Rcode::NOERROR, reason) })
            }
        };
        (Source::Blocked, reply)
    }

    /// No one has signed a local alias, so what it leads to is not authentic as a whole.
    fn after_detour(&self, answer: Answer) -> Answer {
        match self.detour.filter(|_| answer.rcode.is_answer()) {
            None => answer,
            Some(Detour { aliases, .. }) => Answer {
                records: [&aliases[..], &answer.records].concat(),
                authentic: false,
                ..answer
            },
        }
    }

    fn encode(&self, answer: &EncodedAnswer, age: impl Fn(u32) -> u32) -> Vec<u8> {
        let Some(detour) = self.detour else { return self.patch(answer, age) };
        let Ok(reply) = Message::decode(&answer.to_reply(&detour.question)) else {
            return self.failure("the answer cannot be read");
        };
        let mut answer = Answer::from_reply(reply);
        answer
            .records
            .iter_mut()
            .chain(&mut answer.authority)
            .for_each(|record| record.ttl = age(record.ttl));
        self.encode_whole(self.after_detour(answer))
    }

    fn encode_whole(&self, answer: Answer) -> Vec<u8> {
        let encoded = answer.encode(&self.query.question);
        encoded.map_or_else(|| self.too_large(), |encoded| self.patch(&encoded, |ttl| ttl))
    }

    /// Beyond UDP's sizes there is nothing for TC to send the asker to.
    fn patch(&self, answer: &EncodedAnswer, age: impl Fn(u32) -> u32) -> Vec<u8> {
        if self.limit > self.query.udp_limit() && !self.query.has_room_for(answer, self.limit) {
            return self.too_large();
        }
        self.query.reply(answer, age, self.limit)
    }

    fn too_large(&self) -> Vec<u8> {
        self.failure("the answer is too large to send")
    }

    fn failure(&self, text: &'static str) -> Vec<u8> {
        self.query.error(Rcode::SERVFAIL, Some(&ErrorCode::OTHER.because(text)))
    }
}
