//! The result of looking up one name and type in one zone, and its security status.
//!
//! The iterator produces these results, the validator checks them and the caches store them. An
//! answer is a chain of them, linked by aliases.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use data_encoding::BASE32_DNSSEC;
use odoh_wire::dnssec::{Nsec, Nsec3};
use odoh_wire::{ErrorCode, ExtendedError, Name, Rrset, Rtype, TtlBounds};
use serde::{Deserialize, Serialize};

use crate::{Bogus, limits};

/// What a zone says about one name and type, with the records needed to prove it.
#[derive(Clone, Debug)]
pub(crate) struct LookupResult {
    pub(crate) name: Name,
    pub(crate) rtype: Rtype,
    pub(crate) content: Content,
    /// The zone's SOA record, in a negative result.
    pub(crate) soa: Option<Rrset>,
    /// The NSEC and NSEC3 RRsets that prove a denial or a wildcard expansion.
    pub(crate) proofs: Vec<Rrset>,
    /// An upper bound on the TTL that the configured minimum TTL cannot raise: the seconds until
    /// the first verified signature expires (RFC 4035 §5.3.3).
    pub(crate) signature_ttl: u32,
    /// The server that sent the result, so that a retry can avoid it.
    pub(crate) server: Option<SocketAddr>,
}

/// The records, alias or denial found at a name.
#[derive(Clone, Debug)]
pub(crate) enum Content {
    Records(Rrset),
    Cname(Rrset),
    /// A DNAME at an ancestor of the name. The unsigned CNAME that came with it is discarded, and
    /// synthesised again for the answer.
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

    /// Returns the RRset for the answer section, or `None` for a negative result.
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

    /// Returns every RRset: first the answer, then the SOA, then the proofs.
    pub(crate) fn rrsets(&self) -> impl Iterator<Item = &Rrset> {
        self.rrset().into_iter().chain(&self.soa).chain(&self.proofs)
    }

    /// Returns the name that a CNAME or DNAME leads to. Returns `None` for other content, and if
    /// the DNAME substitution would make the name too long.
    pub(crate) fn alias_target(&self) -> Option<Name> {
        match &self.content {
            Content::Cname(set) => set.targets().next(),
            Content::Dname(set) => self.name.replace_suffix(&set.name, &set.targets().next()?),
            _ => None,
        }
    }

    /// Returns whether one of the proofs covers a single name, as online signers make them for each
    /// query (RFC 4470, RFC 9824). Such a proof is believed only for the question that it answers,
    /// because load balancers list too few types in it.
    pub(crate) fn denies_single_name(&self) -> bool {
        self.proofs.iter().any(|set| covers_single_name(set).unwrap_or(false))
    }

    /// Returns the seconds for which the result may be cached.
    pub(crate) fn ttl(&self, bounds: TtlBounds) -> u32 {
        let least = self.rrsets().map(|set| set.ttl).min();
        let ttl = match (self.rrset(), &self.soa, least) {
            (Some(_), _, Some(least)) => bounds.positive(least),
            // A negative TTL is also capped by the SOA's MINIMUM field (RFC 2308 §5).
            (None, Some(soa), Some(least)) => {
                let minimums = soa.data.iter().map(|data| data.soa_minimum());
                bounds.negative(minimums.fold(least, u32::min))
            }
            // A referral's proof that there is no DS record comes without an SOA.
            (None, None, Some(least)) => bounds.negative(least),
            (_, _, None) => limits::FAILURE_TTL,
        };
        ttl.min(self.signature_ttl)
    }

    /// Estimates the bytes that the result takes in a cache.
    pub(crate) fn footprint(&self) -> usize {
        size_of::<Self>()
            + self.name.wire().len()
            + self.rrsets().map(Rrset::footprint).sum::<usize>()
    }
}

/// Returns whether an NSEC or NSEC3 RRset spans no more than one name, or `None` if it is malformed.
fn covers_single_name(set: &Rrset) -> Option<bool> {
    let data = set.data.first()?;
    if set.rtype == Rtype::NSEC {
        // A name's immediate successor is made by adding a zero byte, which no real label ends in.
        let next = Nsec::parse(data)?.next;
        return Some(next == set.name || next.labels().next()?.ends_with(&[0]));
    }
    // Real hashes never agree in their first 128 bits. The difference of 1 allows for a carry.
    let leading_bits = |hash: &[u8]| hash.first_chunk().copied().map(u128::from_be_bytes);
    let owner = leading_bits(&BASE32_DNSSEC.decode(set.name.labels().next()?).ok()?)?;
    Some(leading_bits(Nsec3::parse(data)?.next_hash)?.wrapping_sub(owner) <= 1)
}

/// Returns the name whose zone is authoritative for `name` and `rtype`. This is `name` itself,
/// except that DS records are on the parent's side of a zone cut (RFC 4034 §5).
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
    /// A chain of trust leads from a trust anchor to the data.
    Secure,
    /// The data is provably unsigned, outside every trust anchor, or signed in an unsupported way.
    Insecure(Option<Unsupported>),
    /// The data should be signed, but does not validate.
    Bogus(Bogus),
}

/// The feature of a signed zone that makes the validator treat it as insecure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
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

/// A lookup result with the validator's verdict, which may be bogus.
#[derive(Clone, Debug)]
pub(crate) struct Validated {
    pub(crate) lookup: Arc<LookupResult>,
    pub(crate) security: Security,
    /// The remaining TTL, in seconds.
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

    /// Relabels the result for another question that it also answers, such as a name below an
    /// NXDOMAIN.
    pub(crate) fn with_question(mut self, name: &Name, rtype: Rtype) -> Self {
        let lookup = Arc::make_mut(&mut self.lookup);
        lookup.name = name.clone();
        lookup.rtype = rtype;
        self
    }
}
