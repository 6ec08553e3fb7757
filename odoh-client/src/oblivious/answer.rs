//! Turns a target's reply, or the lack of one, into an answer.

use odoh_wire::{Answer, ErrorCode, Flags, Message, Question, Rcode, TtlBounds};

use super::error::AttemptError;
use super::machine::{KeySource, PathId};

/// The highest response code that fits in a DNS header. Higher ones concern EDNS on one hop only.
const MAX_HEADER_RCODE: u16 = 15;

/// An answer, with the path and the kind of key that its query used.
pub(super) struct Answered {
    pub(super) answer: Answer,
    pub(super) path: PathId,
    pub(super) key_source: KeySource,
}

fn servfail(text: String) -> Answer {
    Answer::error(Rcode::SERVFAIL, ErrorCode::NETWORK_ERROR.because(text))
}

pub(super) fn no_path(error: &AttemptError) -> Answer {
    servfail(format!("no oblivious path works: {error}"))
}

/// Returns the part of a target's reply that answers `question`.
pub(super) fn answer_in(reply: Message, question: &Question, ttl: TtlBounds) -> Answer {
    if reply.flags.has(Flags::TC) || reply.rcode.0 > MAX_HEADER_RCODE {
        return servfail("the target's reply is truncated, or has an EDNS response code".into());
    }
    let mut answer = Answer::from_reply(reply);
    answer.drop_unrelated(question);
    answer.clamp_ttls(ttl);
    answer
}
