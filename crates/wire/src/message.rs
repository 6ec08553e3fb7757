//! A whole DNS message.

use crate::{CLIENT_COOKIE_SIZE, Class, Edns, Flags, Name, Rcode, Rdata, Record, Rtype};

/// The UDP and TCP port of unencrypted DNS.
pub const DNS_PORT: u16 = 53;

/// The entry in a message's question section.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Question {
    /// The name to look up.
    pub name: Name,
    /// The requested record type.
    pub rtype: Rtype,
    /// The requested class, normally [`Class::IN`].
    pub class: Class,
}

impl Question {
    /// Creates a question of class IN.
    pub fn new(name: Name, rtype: Rtype) -> Self {
        Self { name, rtype, class: Class::IN }
    }
}

/// A decoded DNS message (RFC 1035 §4.1).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    /// The ID that matches a reply to its query.
    pub id: u16,
    /// The header's flags and opcode.
    pub flags: Flags,
    /// The response code, including the bits that the OPT record carries.
    pub rcode: Rcode,
    /// The question. Some error replies have none.
    pub question: Option<Question>,
    /// The records of the answer section.
    pub answer: Vec<Record>,
    /// The records of the authority section.
    pub authority: Vec<Record>,
    /// The records of the additional section, except the OPT record.
    pub additional: Vec<Record>,
    /// The OPT record, if the message has one.
    pub edns: Option<Edns>,
}

impl Message {
    /// Creates a query message with one question and no records.
    pub fn query(id: u16, flags: Flags, question: Question, edns: Option<Edns>) -> Self {
        Self { id, flags, question: Some(question), edns, ..Self::default() }
    }

    /// Returns the data of the COOKIE option (RFC 7873), if the message has one.
    pub fn cookie(&self) -> Option<&Rdata> {
        self.edns.as_ref()?.cookie()
    }

    /// Returns whether this message is the reply to `query`, judging by its ID, opcode and question
    /// (RFC 5452 §9.1), and by its client cookie if both messages have one (RFC 7873 §5.3).
    ///
    /// A server that could not parse the query cannot echo the question, so FORMERR, NOTIMP and
    /// REFUSED also match without one.
    pub fn replies_to(&self, query: &Self) -> bool {
        let may_omit_question =
            matches!(self.rcode, Rcode::FORMERR | Rcode::NOTIMP | Rcode::REFUSED);
        let cookie_matches = self.cookie().zip(query.cookie()).is_none_or(|(echoed, sent)| {
            echoed.get(..CLIENT_COOKIE_SIZE) == sent.get(..CLIENT_COOKIE_SIZE)
        });
        self.header_replies_to(query)
            && (self.question == query.question || (may_omit_question && self.question.is_none()))
            && cookie_matches
    }

    pub(crate) fn header_replies_to(&self, query: &Self) -> bool {
        self.id == query.id
            && self.flags.has(Flags::QR)
            && self.flags & Flags::OPCODE == query.flags & Flags::OPCODE
    }
}
