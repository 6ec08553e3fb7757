//! Why a question has no answer, and the Extended DNS Error that says so.

use odoh_wire::{ErrorCode, ExtendedError};

use crate::limits;

/// Every one of these becomes a SERVFAIL. None of them holds a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    // The zone's fault.
    #[error("no name server replied in time")]
    Silent,
    #[error("the name servers gave only errors, or are not authoritative")]
    Lame,
    #[error("no name server has an address that may be asked")]
    NoServers,
    #[error("the zones' name servers depend on each other in a loop")]
    DelegationLoop,
    #[error("the aliases form a loop")]
    AliasLoop,
    #[error(transparent)]
    Bogus(#[from] Bogus),
    #[error(transparent)]
    Limit(#[from] Limit),
    // The network's.
    #[error("no name server could be reached")]
    Network,
    // Ours.
    #[error("too many queries are in flight, or no file descriptor is left")]
    Overloaded,
    /// The same question failed a moment ago.
    #[error("failed a moment ago: {0}")]
    Cached(&'static str),
}

/// Which bound of [`limits`](crate::limits) a question ran into.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Limit {
    #[error("limit reached: upstream queries")]
    Sends,
    #[error("limit reached: queries to one zone")]
    SendsToZone,
    #[error("limit reached: referrals")]
    Referrals,
    #[error("limit reached: aliases")]
    Aliases,
    #[error("limit reached: look-ups of name servers")]
    AddressFetches,
    #[error("limit reached: signature checks and hashes")]
    Validation,
}

/// Why data that should be signed does not validate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Bogus {
    #[error("a signature does not verify")]
    BadSignature,
    #[error("a signature has expired")]
    Expired,
    #[error("a signature is not valid yet")]
    NotYetValid,
    #[error("records of a signed zone have no signature")]
    Unsigned,
    #[error("no DNSKEY matches the DS record or trust anchor")]
    NoKeyForDs,
    #[error("no DNSKEY matches the signature")]
    NoKeyForSignature,
    #[error("the zone's DNSKEY or DS records could not be fetched")]
    KeysUnavailable,
    #[error("the signing key lacks the zone-key flag")]
    NotZoneKey,
    #[error("the signer is not the zone that holds the records")]
    WrongSigner,
    #[error("no NSEC or NSEC3 record proves the denial")]
    NoDenialProof,
    #[error("too many signatures or keys to try")]
    TooManyTries,
}

impl Bogus {
    /// For how many seconds the verdict is remembered. An outage says nothing about the data.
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
            // An outage, which a stale answer may cover.
            Self::KeysUnavailable => ErrorCode::NO_REACHABLE_AUTHORITY,
            Self::NotZoneKey => ErrorCode::NO_ZONE_KEY_BIT,
            Self::NoDenialProof => ErrorCode::NSEC_MISSING,
        }
    }
}

impl Failure {
    pub fn extended_error(self) -> ExtendedError {
        let code = match self {
            Self::Silent | Self::Lame | Self::NoServers => ErrorCode::NO_REACHABLE_AUTHORITY,
            Self::Network => ErrorCode::NETWORK_ERROR,
            Self::Bogus(bogus) => bogus.code(),
            Self::Cached(_) => ErrorCode::CACHED_ERROR,
            Self::DelegationLoop | Self::AliasLoop | Self::Limit(_) | Self::Overloaded => {
                ErrorCode::OTHER
            }
        };
        code.because(self.to_string())
    }

    /// What a repeat of the question is told, if the failure may be remembered (RFC 9520).
    pub(crate) fn as_cached(self) -> Option<Self> {
        Some(Self::Cached(match self {
            Self::Silent | Self::Lame | Self::NoServers => "no authority answered",
            Self::Network => "network error",
            Self::DelegationLoop | Self::AliasLoop => "a loop",
            Self::Limit(_) => "a limit was reached",
            // Bogus data is cached as such, for those who set CD.
            Self::Bogus(_) | Self::Overloaded | Self::Cached(_) => return None,
        }))
    }

    /// Whether the question as a whole must stop, so that no other server or key is worth trying.
    pub(crate) fn aborts_question(self) -> bool {
        matches!(self, Self::Limit(_) | Self::Overloaded)
    }
}
