//! Builds the reply to a query, and applies the block lists to what its answer leads to.

use std::net::{Ipv4Addr, Ipv6Addr};

use odoh_policy::Subject;
use odoh_transport::rate::PerAddress;
use odoh_wire::{
    Answer, Class, EncodedAnswer, ErrorCode, ExtendedError, Message, Name, Query, Question, Rcode,
    Record, Rtype,
};

use crate::answer::snapshot::{LocalAliasChain, Snapshot};
use crate::answer::via::Via;
use crate::cache::memory::Entry;
use crate::config::BlockedAnswer;
use crate::settings::Settings;

/// The TTL of a stale answer (RFC 8767 §4).
const STALE_TTL: u32 = 30;
/// The TTL of a blocked name's null address. It is short, so that the name works soon after the
/// user allows it.
const BLOCKED_TTL: u32 = 10;
/// The types by which a name counts as blocked altogether: those that most applications ask for.
const COMMON_TYPES: [Rtype; 5] = [Rtype::A, Rtype::AAAA, Rtype::HTTPS, Rtype::MX, Rtype::TXT];

/// Where a reply came from.
#[derive(Clone, Copy)]
pub(crate) enum Source {
    Local,
    Blocked,
    Cache,
    Stale,
    Upstream,
    /// The packet was malformed or unsupported, and got an error reply.
    Rejected,
}

/// The values of the `source` metric label, in the order of [`Source`]. Rejected packets count as
/// local.
pub(crate) const SOURCES: [&str; 6] = ["local", "blocked", "cache", "stale", "upstream", "local"];

impl Source {
    pub(crate) fn name(self) -> &'static str {
        SOURCES[self as usize]
    }
}

/// An encoded reply, and where it came from.
pub(crate) struct Reply {
    pub(crate) source: Source,
    pub(crate) message: Vec<u8>,
    /// The extended error, which `message` lacks if the query had no EDNS.
    pub(crate) error: Option<ExtendedError>,
}

impl Reply {
    pub(crate) fn new(source: Source, message: Vec<u8>) -> Self {
        Self { source, message, error: None }
    }

    fn with_error(self, error: Option<ExtendedError>) -> Self {
        Self { error, ..self }
    }

    /// Reads the response code from the header, without parsing the message.
    pub(crate) fn rcode(&self) -> Rcode {
        match (self.message.get(3).map_or(0, |flags| flags & 0xf), self.source) {
            // BADVERS is the only rejection whose low four bits, which the header holds, are zero.
            (0, Source::Rejected) => Rcode::BADVERS,
            (rcode, _) => Rcode(rcode.into()),
        }
    }
}

/// Builds the reply to one query.
pub(crate) struct ReplyBuilder<'a> {
    pub(crate) query: &'a Query,
    /// The most bytes that the reply may have.
    pub(crate) limit: usize,
    pub(crate) snapshot: &'a Snapshot,
    /// The local aliases that were followed. If set, the answers passed in are for the question at
    /// the end of the chain.
    pub(crate) alias_chain: Option<&'a LocalAliasChain>,
}

/// Returns an error reply if the query must not be answered. If its sender is at fault, `count`
/// is called with the reason.
pub(crate) fn refusal(
    query: &Query,
    via: Via,
    snapshot: &Snapshot,
    count: impl FnOnce(&'static str),
) -> Option<Reply> {
    let rtype = query.question.rtype;
    let Settings { access, device_limit, .. } = &*snapshot.settings;
    let is_over_rate = |limit: &PerAddress| via.device().is_some_and(|device| !limit.take(device));
    let (rcode, code, text) = if via.plain_client().is_some_and(|client| !access.allows_dns(client))
    {
        count("dns_access");
        // Without text, so that the reply to a forged source is hardly larger than the query.
        (Rcode::REFUSED, ErrorCode::PROHIBITED, "")
    } else if device_limit.as_ref().is_some_and(is_over_rate) {
        count("dns_rate");
        (Rcode::REFUSED, ErrorCode::OTHER, "too many queries")
    } else if query.question.class != Class::IN {
        (Rcode::REFUSED, ErrorCode::NOT_SUPPORTED, "only class IN is served")
    } else if rtype.is_transfer() {
        (Rcode::REFUSED, ErrorCode::NOT_SUPPORTED, "a resolver has no zones to transfer")
    } else if rtype.is_meta() && rtype != Rtype::ANY {
        (Rcode::FORMERR, ErrorCode::INVALID_QUERY_TYPE, "not a type that can be asked for")
    } else {
        return None;
    };
    let error = code.because(text);
    Some(Reply::new(Source::Local, query.error(rcode, Some(&error))).with_error(Some(error)))
}

impl ReplyBuilder<'_> {
    pub(crate) fn local(&self, answer: Answer) -> Reply {
        let error = answer.error.clone();
        let message = self.encode_whole(self.prepend_local_aliases(answer));
        Reply::new(Source::Local, message).with_error(error)
    }

    /// Replies with an unexpired answer, whose TTLs are reduced by `age` seconds.
    pub(crate) fn fresh(&self, source: Source, entry: &Entry, age: u32) -> Reply {
        self.blocked_by_answer(entry).unwrap_or_else(|| {
            let message = self.encode(&entry.answer, |ttl| ttl.saturating_sub(age));
            Reply::new(source, message).with_error(entry.answer.error.clone())
        })
    }

    /// Replies with an expired answer. AD is cleared, because the signatures may have expired too.
    pub(crate) fn stale(&self, entry: &Entry) -> Reply {
        let mut answer = entry.answer.clone();
        let code = if answer.rcode == Rcode::NXDOMAIN {
            ErrorCode::STALE_NXDOMAIN
        } else {
            ErrorCode::STALE_ANSWER
        };
        answer.authentic = false;
        answer.error = Some(code.because("no fresh answer could be had"));
        self.blocked_by_answer(entry).unwrap_or_else(|| {
            Reply::new(Source::Stale, self.encode(&answer, |_| STALE_TTL)).with_error(answer.error)
        })
    }

    pub(crate) fn overloaded(&self) -> Reply {
        Reply::new(Source::Local, self.failure("too many queries in flight"))
    }

    /// Replies to a query whose own name is blocked.
    pub(crate) fn blocked_name(&self) -> Reply {
        let asked = &self.query.question;
        let name = self.alias_chain.map_or(&asked.name, |chain| &chain.question.name);
        match self.snapshot.user_rule(name) {
            Some(_) => self.blocked("the name is blocked by a rule of yours", false),
            None => self.blocked("the name is on a block list", self.has_open_type(name)),
        }
    }

    fn blocked_by_answer(&self, entry: &Entry) -> Option<Reply> {
        Some(match self.snapshot.blocked_in_answer(&self.query.question, entry)? {
            Subject::Address(_) => self.blocked("it leads to an address on a block list", false),
            _ => self.blocked("it leads to a name on a block list", false),
        })
    }

    /// Returns whether the lists block `name` for some types of query only.
    fn has_open_type(&self, name: &Name) -> bool {
        let is_open = |rtype| {
            let asked = Question { rtype, ..self.query.question.clone() };
            !self.snapshot.blocks(&asked, Subject::Name(name, rtype))
        };
        self.snapshot.lists().depends_on_type() && COMMON_TYPES.into_iter().any(is_open)
    }

    /// Builds the reply for a blocked query. `name_exists` says that other queries for the name may
    /// get records, which NXDOMAIN would deny too (RFC 2308 §5).
    fn blocked(&self, reason: &'static str, name_exists: bool) -> Reply {
        let question = &self.query.question;
        let reason = ErrorCode::BLOCKED.because(reason);
        let reply = match self.snapshot.settings.blocked_answer {
            BlockedAnswer::Nxdomain if name_exists => {
                self.query.error(Rcode::NOERROR, Some(&reason))
            }
            BlockedAnswer::Nxdomain => self.query.error(Rcode::NXDOMAIN, Some(&reason)),
            BlockedAnswer::Refused => self.query.error(Rcode::REFUSED, Some(&reason)),
            BlockedAnswer::Null => {
                let nowhere = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
                let records = nowhere
                    .map(|address| Record::address(question.name.clone(), BLOCKED_TTL, address));
                let records =
                    records.into_iter().filter(|record| record.rtype == question.rtype).collect();
                self.encode_whole(Answer {
                    records,
                    ..Answer::error(Rcode::NOERROR, reason.clone())
                })
            }
        };
        Reply::new(Source::Blocked, reply).with_error(Some(reason))
    }

    /// Puts the local aliases in front of the answer. They are unsigned, so the result is not
    /// authentic.
    fn prepend_local_aliases(&self, answer: Answer) -> Answer {
        match self.alias_chain {
            Some(LocalAliasChain { aliases, .. }) if answer.rcode.is_answer() => Answer {
                records: [&aliases[..], &answer.records].concat(),
                authentic: false,
                ..answer
            },
            _ => answer,
        }
    }

    /// Encodes the reply from a cached answer, with `age` applied to each TTL. Only an answer
    /// behind local aliases has to be parsed and encoded again.
    fn encode(&self, answer: &EncodedAnswer, age: impl Fn(u32) -> u32) -> Vec<u8> {
        let Some(alias_chain) = self.alias_chain else { return self.patch(answer, age) };
        let Ok(reply) = Message::decode(&answer.to_reply(&alias_chain.question)) else {
            return self.failure("the answer cannot be read");
        };
        let mut answer = Answer::from_reply(reply);
        answer
            .records
            .iter_mut()
            .chain(&mut answer.authority)
            .for_each(|record| record.ttl = age(record.ttl));
        self.encode_whole(self.prepend_local_aliases(answer))
    }

    fn encode_whole(&self, answer: Answer) -> Vec<u8> {
        let encoded = answer.encode(&self.query.question);
        encoded.map_or_else(|| self.too_large(), |encoded| self.patch(&encoded, |ttl| ttl))
    }

    /// Adapts an encoded answer to the query. An answer that is too large for UDP is truncated.
    /// Other transports have nothing larger to retry over, so there it becomes SERVFAIL.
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
