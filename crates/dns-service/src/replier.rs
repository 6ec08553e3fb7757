//! The replies that one query can get, and the policy that is applied on the way out.

use std::net::IpAddr;

use odoh_wire::{Class, EncodedAnswer, ErrorCode, Query, Rcode, Rtype};

use crate::Settings;
use crate::cache::Entry;
use crate::metrics::Source;

/// The TTL of a stale answer (RFC 8767 §4).
const STALE_TTL: u32 = 30;

pub(crate) type Reply = (Source, Vec<u8>);

pub(crate) struct Replier<'a> {
    pub(crate) query: &'a Query,
    /// The most bytes that the reply may have.
    pub(crate) limit: usize,
    pub(crate) settings: &'a Settings,
}

impl Replier<'_> {
    /// `client` is the sender of a plain DNS query.
    pub(crate) fn refusal(&self, client: Option<IpAddr>) -> Option<Reply> {
        let rtype = self.query.question.rtype;
        let (rcode, code, text) =
            if client.is_some_and(|client| !self.settings.access.allows_dns(client)) {
                // Without text, so that the reply to a forged source is hardly larger than the query.
                (Rcode::REFUSED, ErrorCode::PROHIBITED, "")
            } else if self.query.question.class != Class::IN {
                (Rcode::REFUSED, ErrorCode::NOT_SUPPORTED, "only class IN is served")
            } else if rtype.is_transfer() {
                (Rcode::REFUSED, ErrorCode::NOT_SUPPORTED, "a resolver has no zones to transfer")
            } else if rtype.is_meta() && rtype != Rtype::ANY {
                (Rcode::FORMERR, ErrorCode::INVALID_QUERY_TYPE, "not a type that can be asked for")
            } else {
                return None;
            };
        Some((Source::Local, self.error(rcode, code, text)))
    }

    pub(crate) fn local_answer(&self) -> Option<Reply> {
        let question = &self.query.question;
        match self.settings.special_use.answer(question, self.query.dnssec_ok()) {
            Some(answer) => {
                Some((Source::Local, self.encode(&answer.encode(question)?, |ttl| ttl)))
            }
            None => self.settings.lists.blocks(&question.name).then(|| self.blocked()),
        }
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
        (Source::Local, self.error(Rcode::SERVFAIL, ErrorCode::OTHER, "too many queries in flight"))
    }

    /// An allowed name stays allowed wherever it leads.
    fn blocked_alias(&self, entry: &Entry) -> Option<Reply> {
        let lists = &self.settings.lists;
        let leads_to_blocked = entry.aliases.iter().any(|alias| lists.blocks(alias));
        (leads_to_blocked && !lists.allows(&self.query.question.name)).then(|| self.blocked())
    }

    fn blocked(&self) -> Reply {
        (
            Source::Blocked,
            self.error(Rcode::NXDOMAIN, ErrorCode::BLOCKED, "the name is on a block list"),
        )
    }

    /// Beyond UDP's sizes there is nothing for TC to send the asker to.
    fn encode(&self, answer: &EncodedAnswer, age: impl Fn(u32) -> u32) -> Vec<u8> {
        if self.limit > self.query.udp_limit() && !self.query.has_room_for(answer, self.limit) {
            return self.error(
                Rcode::SERVFAIL,
                ErrorCode::OTHER,
                "the answer is too large to send",
            );
        }
        self.query.reply(answer, age, self.limit)
    }

    fn error(&self, rcode: Rcode, code: ErrorCode, text: &'static str) -> Vec<u8> {
        self.query.error(rcode, Some(&code.because(text)))
    }
}
