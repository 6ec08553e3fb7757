//! A whole DNS message.

use crate::{Class, Edns, Flags, Name, Rcode, Record, Rtype};

pub const DNS_PORT: u16 = 53;

/// What the length prefix of DNS over TCP can express.
pub const MAX_MESSAGE_SIZE: usize = u16::MAX as usize;

pub(crate) const HEADER_SIZE: usize = 12;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Question {
    pub name: Name,
    pub rtype: Rtype,
    pub class: Class,
}

impl Question {
    /// A question of class IN.
    pub fn new(name: Name, rtype: Rtype) -> Self {
        Self { name, rtype, class: Class::IN }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    pub id: u16,
    pub flags: Flags,
    pub rcode: Rcode,
    pub question: Option<Question>,
    pub answer: Vec<Record>,
    pub authority: Vec<Record>,
    /// Without the OPT record, which is in `edns`.
    pub additional: Vec<Record>,
    pub edns: Option<Edns>,
}

impl Message {
    pub fn query(id: u16, flags: Flags, question: Question, edns: Option<Edns>) -> Self {
        Self { id, flags, question: Some(question), edns, ..Self::default() }
    }

    /// Whether this is the reply to `query`, by its ID, opcode and question (RFC 5452 §9.1).
    ///
    /// A server that could not read the query cannot echo it, so a bare error counts too.
    pub fn replies_to(&self, query: &Self) -> bool {
        let unread = matches!(self.rcode, Rcode::FORMERR | Rcode::NOTIMP | Rcode::REFUSED);
        self.id == query.id
            && self.flags.has(Flags::QR)
            && self.flags & Flags::OPCODE == query.flags & Flags::OPCODE
            && (self.question == query.question || (unread && self.question.is_none()))
    }
}
