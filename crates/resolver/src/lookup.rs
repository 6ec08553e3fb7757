//! What a zone says about one name and type. An answer is a chain of these.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use odoh_wire::{ErrorCode, ExtendedError, Name, Rrset, Rtype, TtlBounds};

use crate::{Bogus, limits};

#[derive(Clone, Debug)]
pub(crate) struct LookupResult {
    pub(crate) name: Name,
    pub(crate) rtype: Rtype,
    pub(crate) content: Content,
    /// Of a negative fact.
    pub(crate) soa: Option<Rrset>,
    /// NSEC and NSEC3 sets, for a denial or a wildcard.
    pub(crate) proofs: Vec<Rrset>,
    /// Seconds until the first of its verified signatures expires. No TTL floor lifts this.
    pub(crate) signature_ttl: u32,
    /// The server that said it, so that a retry can avoid that one.
    pub(crate) server: Option<SocketAddr>,
}

#[derive(Clone, Debug)]
pub(crate) enum Content {
    Records(Rrset),
    Cname(Rrset),
    /// At an ancestor. The CNAME that came with it is unsigned, and is derived anew instead.
    Dname(Rrset),
    NoData,
    NxDomain,
}

impl LookupResult {
    pub(crate) fn new(name: Name, rtype: Rtype, content: Content) -> Self {
        Self {
            name,
            rtype,
            content,
            soa: None,
            proofs: vec![],
            signature_ttl: u32::MAX,
            server: None,
        }
    }

    pub(crate) fn rrset(&self) -> Option<&Rrset> {
        match &self.content {
            Content::Records(set) | Content::Cname(set) | Content::Dname(set) => Some(set),
            Content::NoData | Content::NxDomain => None,
        }
    }

    pub(crate) fn rrset_mut(&mut self) -> Option<&mut Rrset> {
        match &mut self.content {
            Content::Records(set) | Content::Cname(set) | Content::Dname(set) => Some(set),
            Content::NoData | Content::NxDomain => None,
        }
    }

    pub(crate) fn rrsets(&self) -> impl Iterator<Item = &Rrset> {
        self.rrset().into_iter().chain(&self.soa).chain(&self.proofs)
    }

    /// The name that this one stands for. `None` also where a DNAME would make it too long.
    pub(crate) fn alias_target(&self) -> Option<Name> {
        match &self.content {
            Content::Cname(set) => set.targets().next(),
            Content::Dname(set) => self.name.replace_suffix(&set.name, &set.targets().next()?),
            _ => None,
        }
    }

    /// For how many seconds it may be used.
    pub(crate) fn ttl(&self, bounds: TtlBounds) -> u32 {
        let least = self.rrsets().map(|set| set.ttl).min();
        let ttl = match (self.rrset(), &self.soa, least) {
            (Some(_), _, Some(least)) => bounds.positive(least),
            (None, Some(soa), Some(least)) => {
                let minimums = soa.data.iter().map(|data| data.soa_minimum());
                bounds.negative(minimums.fold(least, u32::min))
            }
            // The proof in a referral comes without an SOA.
            (None, None, Some(least)) => bounds.negative(least),
            (_, _, None) => limits::FAILURE_TTL,
        };
        ttl.min(self.signature_ttl)
    }

    pub(crate) fn footprint(&self) -> usize {
        size_of::<Self>()
            + self.name.wire().len()
            + self.rrsets().map(Rrset::footprint).sum::<usize>()
    }
}

/// The zone that holds a name's records of one type is the name's own, but for DS: its parent's.
pub(crate) fn authority_name(name: &Name, rtype: Rtype) -> Name {
    if rtype == Rtype::DS
        && let Some(parent) = name.parent()
    {
        parent
    } else {
        name.clone()
    }
}

/// The validator's verdict (RFC 4035 §4.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Security {
    Secure,
    /// Provably unsigned, outside every trust anchor, or signed in a way that we do not check.
    Insecure(Option<Unsupported>),
    Bogus(Bogus),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unsupported {
    Algorithm,
    Digest,
    Nsec3Iterations,
}

impl Unsupported {
    pub(crate) fn extended_error(self) -> ExtendedError {
        let (code, text) = match self {
            Self::Algorithm => (ErrorCode::UNSUPPORTED_ALGORITHM, "unsupported signing algorithm"),
            Self::Digest => (ErrorCode::UNSUPPORTED_DIGEST, "unsupported DS digest type"),
            Self::Nsec3Iterations => {
                (ErrorCode::UNSUPPORTED_NSEC3_ITERATIONS, "too many NSEC3 iterations")
            }
        };
        code.because(text)
    }
}

impl fmt::Display for Security {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Secure => f.write_str("secure"),
            Self::Insecure(None) => f.write_str("insecure"),
            Self::Insecure(Some(reason)) => write!(f, "insecure: {}", reason.extended_error().text),
            Self::Bogus(reason) => write!(f, "bogus: {reason}"),
        }
    }
}

/// A fact that has been through the validator.
#[derive(Clone, Debug)]
pub(crate) struct Validated {
    pub(crate) lookup: Arc<LookupResult>,
    pub(crate) security: Security,
    /// The seconds that it has left.
    pub(crate) ttl: u32,
}

impl Validated {
    pub(crate) fn new(lookup: LookupResult, security: Security, bounds: TtlBounds) -> Self {
        let ttl = match security {
            Security::Bogus(reason) => reason.ttl().min(lookup.ttl(bounds)),
            _ => lookup.ttl(bounds),
        };
        Self { lookup: Arc::new(lookup), security, ttl }
    }

    /// The same evidence, as the answer to another question that it also settles.
    pub(crate) fn with_question(mut self, name: &Name, rtype: Rtype) -> Self {
        let lookup = Arc::make_mut(&mut self.lookup);
        lookup.name = name.clone();
        lookup.rtype = rtype;
        self
    }
}
