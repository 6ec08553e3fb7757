//! The reasons why resolution fails, and their Extended DNS Errors (RFC 8914).

use odoh_wire::{ErrorCode, ExtendedError};

use crate::limits;

/// The reason why a question could not be resolved. The client receives SERVFAIL.
///
/// No variant contains a domain name, so a failure is safe to log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// No name server replied before the time-out.
    #[error("no name server replied in time")]
    Silent,
    /// The name servers replied with errors, or are not authoritative for the zone.
    #[error("the name servers gave only errors, or are not authoritative")]
    Lame,
    /// No name server has an address that [`AddressPolicy`](crate::AddressPolicy) allows.
    #[error("no name server has an address that may be asked")]
    NoServers,
    /// Finding a zone's name servers requires an answer from that same zone.
    #[error("the zones' name servers depend on each other in a loop")]
    DelegationLoop,
    /// The CNAME or DNAME records lead back to an earlier name.
    #[error("the aliases form a loop")]
    AliasLoop,
    /// The data failed DNSSEC validation.
    #[error(transparent)]
    Bogus(#[from] Bogus),
    /// The question needed more work than is allowed.
    #[error(transparent)]
    Limit(#[from] Limit),
    /// Sending failed, for example for lack of a route or because a firewall rejected the query.
    #[error("no name server could be reached")]
    Network,
    /// The resolver has too many queries in flight, or has run out of file descriptors.
    #[error("too many queries are in flight, or no file descriptor is left")]
    Overloaded,
    /// The question failed recently and was not retried (RFC 9520). The text summarises that
    /// failure.
    #[error("failed a moment ago: {0}")]
    Cached(&'static str),
    /// The question is a root key sentinel query (RFC 8509) whose claim about a key is false.
    #[error("root key sentinel: the claim about the key tag is false")]
    RootKeySentinel,
}

/// The bound in [`limits`] that a question reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Limit {
    /// The question reached [`limits::SENDS_PER_QUESTION`].
    #[error("limit reached: upstream queries")]
    Sends,
    /// The question reached [`limits::SENDS_PER_ZONE`].
    #[error("limit reached: queries to one zone")]
    SendsToZone,
    /// The question reached [`limits::REFERRALS`].
    #[error("limit reached: referrals")]
    Referrals,
    /// The question reached [`limits::ALIASES`].
    #[error("limit reached: aliases")]
    Aliases,
    /// Lookups of name server addresses reached [`limits::ADDRESS_FETCHES`],
    /// [`limits::ABSENT_SERVERS`], [`limits::FETCHES_PER_DELEGATION`] or [`limits::FETCH_DEPTH`].
    #[error("limit reached: look-ups of name servers")]
    AddressFetches,
    /// Signature checks and NSEC3 hashes used up [`limits::YIELDS`].
    #[error("limit reached: signature checks and hashes")]
    Validation,
    /// The question reached [`limits::QUESTION_TIME`] before a zone had its fair share of it.
    #[error("limit reached: time")]
    Time,
}

/// The reason why data that should be signed failed validation (RFC 4035 §4.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Bogus {
    /// An RRSIG does not verify with the key that it names.
    #[error("a signature does not verify")]
    BadSignature,
    /// An RRSIG's expiration time has passed.
    #[error("a signature has expired")]
    Expired,
    /// An RRSIG's inception time is further ahead than [`limits::INCEPTION_SKEW`] allows.
    #[error("a signature is not valid yet")]
    NotYetValid,
    /// Records in a signed zone came without an RRSIG.
    #[error("records of a signed zone have no signature")]
    Unsigned,
    /// No DNSKEY of the zone matches its DS records or its trust anchor.
    #[error("no DNSKEY matches the DS record or trust anchor")]
    NoKeyForDs,
    /// No usable DNSKEY has the key tag and algorithm that an RRSIG names.
    #[error("no DNSKEY matches the signature")]
    NoKeyForSignature,
    /// The DNSKEY or DS records needed for validation could not be fetched.
    #[error("the zone's DNSKEY or DS records could not be fetched")]
    KeysUnavailable,
    /// The signing key lacks the Zone Key flag (RFC 4034 §2.1.1).
    #[error("the signing key lacks the zone-key flag")]
    NotZoneKey,
    /// An RRSIG's signer or label count does not fit the records (RFC 4035 §5.3.1).
    #[error("the signer is not the zone that holds the records")]
    WrongSigner,
    /// A negative or wildcard answer lacks the NSEC or NSEC3 records that would prove it.
    #[error("no NSEC or NSEC3 record proves the denial")]
    NoDenialProof,
    /// Validation reached [`limits::SIGNATURE_TRIES`] or [`limits::DIGEST_MISMATCHES`].
    #[error("too many signatures or keys to try")]
    TooManyTries,
}

impl Bogus {
    /// Returns the seconds for which this verdict is cached. Unavailable keys are retried sooner,
    /// because an outage says nothing about the data.
    pub(crate) fn ttl(self) -> u32 {
        if self == Self::KeysUnavailable { limits::FAILURE_TTL } else { limits::BOGUS_TTL }
    }

    fn code(self) -> ErrorCode {
        match self {
            Self::BadSignature | Self::WrongSigner | Self::TooManyTries => ErrorCode::BOGUS,
            Self::Expired => ErrorCode::SIGNATURE_EXPIRED,
            Self::NotYetValid => ErrorCode::SIGNATURE_NOT_YET_VALID,
            Self::Unsigned => ErrorCode::RRSIGS_MISSING,
            Self::NoKeyForDs | Self::NoKeyForSignature => ErrorCode::DNSKEY_MISSING,
            // Reported as an outage, not as bogus, so that the caller may serve a stale answer.
            Self::KeysUnavailable => ErrorCode::NO_REACHABLE_AUTHORITY,
            Self::NotZoneKey => ErrorCode::NO_ZONE_KEY_BIT,
            Self::NoDenialProof => ErrorCode::NSEC_MISSING,
        }
    }
}

impl Failure {
    /// Returns the Extended DNS Error (RFC 8914) to send with the SERVFAIL.
    pub fn extended_error(self) -> ExtendedError {
        let code = match self {
            Self::Silent | Self::Lame | Self::NoServers | Self::Limit(Limit::Time) => {
                ErrorCode::NO_REACHABLE_AUTHORITY
            }
            Self::Network => ErrorCode::NETWORK_ERROR,
            Self::Bogus(bogus) => bogus.code(),
            Self::Cached(_) => ErrorCode::CACHED_ERROR,
            Self::DelegationLoop
            | Self::AliasLoop
            | Self::Limit(_)
            | Self::Overloaded
            | Self::RootKeySentinel => ErrorCode::OTHER,
        };
        code.because(self.to_string())
    }

    /// Returns the failure to report when the question is repeated, or `None` if this failure must
    /// not be cached (RFC 9520 §3.2).
    pub(crate) fn as_cached(self) -> Option<Self> {
        Some(Self::Cached(match self {
            Self::Silent | Self::Lame | Self::NoServers => "no authority answered",
            Self::Network => "network error",
            Self::DelegationLoop | Self::AliasLoop => "a loop",
            Self::Limit(_) => "a limit was reached",
            // Bogus data goes into the record cache instead, where clients that set CD can read it.
            Self::Bogus(_) | Self::Overloaded | Self::Cached(_) | Self::RootKeySentinel => {
                return None;
            }
        }))
    }

    /// Returns whether the whole question must stop, without trying another server or key.
    pub(crate) fn aborts_question(self) -> bool {
        matches!(self, Self::Limit(_) | Self::Overloaded)
    }
}
