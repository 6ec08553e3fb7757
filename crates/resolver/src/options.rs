//! Per-question options.

/// Options for resolving one question.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Whether to return bogus data instead of failing, as the CD bit requests (RFC 4035 §3.2.2).
    /// Such an answer is never marked authentic.
    pub checking_disabled: bool,
    /// The fewest seconds that cached data must have left to be used. A prefetch sets this to
    /// bypass an entry that is about to expire.
    pub min_ttl_left: u32,
}
