//! The ways in which a query can be sent to a server, and which to try after a faulty reply.

use std::net::SocketAddr;

use crate::Protocol;

/// One query to one server.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Attempt {
    pub(super) address: SocketAddr,
    pub(super) protocol: Protocol,
    pub(super) format: Format,
    /// Whether the RD bit is set, for a listed server that is really a resolver.
    pub(super) recursion_desired: bool,
}

/// The extensions that a query uses. Each variant is understood by more servers than the one before.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Format {
    /// EDNS with a DNS cookie.
    #[default]
    Cookie,
    /// EDNS without options.
    Edns,
    /// No EDNS, and so no DNSSEC records in the reply.
    Plain,
}

/// A fault in a reply that a different kind of query may avoid.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fault {
    /// The reply has the TC bit.
    Truncated,
    /// The reply cannot be decoded, or is a bare header.
    Garbled,
    /// The server did not understand the query. If its reply has an OPT record, it knows EDNS, and
    /// objects to the cookie.
    Rejected { knows_edns: bool },
    /// The server wants the cookie that it has just sent.
    BadCookie,
    /// The reply lacks the cookie that the server is known to return, so it may be forged.
    MissingCookie,
}

impl Attempt {
    pub(super) fn over_tcp(self) -> Self {
        Self { protocol: Protocol::Tcp, ..self }
    }

    pub(super) fn without_cookie(self) -> Self {
        Self { format: self.format.max(Format::Edns), ..self }
    }

    fn without_edns(self) -> Self {
        Self { format: Format::Plain, ..self }
    }

    /// Returns the attempts that may avoid `fault`, the best first. A zone that `may_be_signed`
    /// keeps EDNS as long as possible, since signatures need it.
    pub(super) fn remedies(self, fault: Fault, may_be_signed: bool) -> Vec<Self> {
        match fault {
            // RFC 2181 §9 asks for TCP after truncation. An off-path forger cannot answer over it.
            Fault::Truncated | Fault::MissingCookie => vec![self.over_tcp()],
            Fault::Garbled if may_be_signed => {
                vec![self.without_cookie(), self.over_tcp(), self.without_edns()]
            }
            Fault::Garbled => vec![self.without_edns(), self.over_tcp()],
            // A server that does not know EDNS rejects the query (RFC 6891 §6.2.2).
            Fault::Rejected { knows_edns } if knows_edns || may_be_signed => {
                vec![self.without_cookie(), self.without_edns()]
            }
            Fault::Rejected { .. } => vec![self.without_edns()],
            // Retry with the new cookie, and then over TCP (RFC 7873 §5.3).
            Fault::BadCookie => {
                let with_cookie = Self { format: Format::Cookie, ..self };
                vec![with_cookie, with_cookie.over_tcp(), self.without_cookie()]
            }
        }
    }
}
