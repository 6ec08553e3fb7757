//! The `[cache]` section.

use odoh_daemon::{ConfigError, ConfigFile};
use odoh_formats::{Period, Size};
use odoh_wire::TtlBounds;
use serde::Deserialize;

/// The `[cache]` section: the size and behaviour of the answer cache.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Cache {
    /// The most memory that cached answers may take. Zero turns the cache off.
    pub size: Size,
    /// Whether a hit near the end of an answer's TTL refreshes it in the background.
    pub prefetch: bool,
    /// Whether an expired answer is served when no fresh one can be fetched (RFC 8767).
    pub serve_stale: bool,
    /// Whether answers are kept on disk. The client and the target have different defaults.
    pub(crate) persist: Option<bool>,
    pub(crate) save_every: Period,
    min_ttl: Period,
    max_ttl: Period,
    max_negative_ttl: Period,
}

impl Default for Cache {
    fn default() -> Self {
        let TtlBounds { min, max, max_negative } = TtlBounds::default();
        let [min_ttl, max_ttl, max_negative_ttl] =
            [min, max, max_negative].map(|ttl| Period::seconds(ttl.into()));
        Self {
            size: Size(32 << 20),
            prefetch: true,
            serve_stale: true,
            persist: None,
            save_every: Period::seconds(900),
            min_ttl,
            max_ttl,
            max_negative_ttl,
        }
    }
}

impl Cache {
    /// Returns the configured bounds on TTLs. Fails if `min_ttl` exceeds `max_ttl`.
    pub fn ttl_bounds(&self, file: &ConfigFile) -> Result<TtlBounds, ConfigError> {
        let [min, max, max_negative] = [self.min_ttl, self.max_ttl, self.max_negative_ttl]
            .map(|period| period.0.as_secs() as u32);
        if min > max {
            return Err(file.invalid("cache.min_ttl", "expected no more than max_ttl"));
        }
        Ok(TtlBounds { min, max, max_negative })
    }
}
