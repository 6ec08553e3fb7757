//! How the configured cache size is divided among the caches.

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
    Failures,
}

impl Share {
    pub(crate) fn of(self, total: u64) -> u64 {
        let percent = match self {
            Self::Records => 35,
            Self::ZoneCuts => 20,
            Self::Keys => 15,
            Self::Nsec | Self::Servers => 10,
            Self::Addresses | Self::Failures => 5,
        };
        total / 100 * percent
    }
}
