//! What the resolver remembers, in a bounded number of bytes.

mod denials;
mod facts;
mod failures;
mod timed;

pub(crate) use denials::Denials;
pub(crate) use facts::Facts;
pub(crate) use failures::Failures;
pub(crate) use timed::TimedCache;

/// Each cache has its own part of the bytes, so that a flood of one kind of entry cannot push out
/// the delegations and keys that every other question needs.
#[derive(Clone, Copy)]
pub(crate) enum Share {
    Facts,
    Delegations,
    Keys,
    Denials,
    Servers,
    Addresses,
    Failures,
}

impl Share {
    pub(crate) fn of(self, total: u64) -> u64 {
        let percent = match self {
            Self::Facts => 35,
            Self::Delegations => 20,
            Self::Keys => 15,
            Self::Denials | Self::Servers => 10,
            Self::Addresses | Self::Failures => 5,
        };
        total / 100 * percent
    }
}
