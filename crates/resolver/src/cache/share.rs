//! How the configured cache size is divided among the caches.

/// One cache's part of the total size. The parts are fixed, so that a flood of one kind of entry
/// cannot evict the delegations and keys that every question needs.
#[derive(Clone, Copy)]
pub(crate) enum Share {
    Records,
    ZoneCuts,
    Keys,
    Nsec,
    Servers,
    Hosts,
    Addresses,
    Failures,
}

impl Share {
    /// Returns this share of `total` bytes.
    pub(crate) fn of(self, total: u64) -> u64 {
        let percent = match self {
            Self::Records => 35,
            Self::ZoneCuts => 20,
            Self::Keys => 15,
            Self::Nsec => 10,
            Self::Servers => 7,
            Self::Hosts | Self::Addresses => 5,
            Self::Failures => 3,
        };
        total / 100 * percent
    }
}
