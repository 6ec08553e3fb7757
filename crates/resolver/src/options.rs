//! Per-question options.

/// How one question is to be resolved.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// The CD bit: bogus data is handed over, though never as authentic.
    pub checking_disabled: bool,
    /// Cached data with fewer seconds left is fetched again. For prefetching.
    pub min_ttl_left: u32,
}
