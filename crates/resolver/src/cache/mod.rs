//! What the resolver remembers, in a bounded number of bytes.

mod failures;
mod nsec_cache;
mod records;
mod ttl_cache;

pub(crate) use failures::FailureCache;
pub(crate) use nsec_cache::NsecCache;
pub(crate) use records::RecordCache;
pub(crate) use ttl_cache::TtlCache;

/// Each cache has its own part of the bytes, so that a flood of one kind of entry cannot push out
/// the delegations and keys that every other question needs.
#[derive(Clone, Copy)]
pub(crate) enum Share {
    Records,
    ZoneCuts,
    Keys,
    Nsec,
    Servers,
    Addresses,
    ServFail,
}

impl Share {
    pub(crate) fn of(self, total: u64) -> u64 {
        let percent = match self {
            Self::Records => 35,
            Self::ZoneCuts => 20,
            Self::Keys => 15,
            Self::Nsec | Self::Servers => 10,
            Self::Addresses | Self::ServFail => 5,
        };
        total / 100 * percent
    }
}
