//! The `[limits]` section of a configuration.

use std::num::{NonZeroU32, NonZeroUsize};

use odoh_formats::{Network, Period};
use odoh_transport::server::Limits;
use serde::Deserialize;

/// The `[limits]` section of a configuration, which bounds the load that clients can cause.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LimitsSection {
    requests_per_second: Option<u32>,
    connections: Option<NonZeroUsize>,
    connections_per_source: Option<NonZeroUsize>,
    streams: Option<NonZeroU32>,
    requests: Option<NonZeroUsize>,
    requests_per_source: Option<NonZeroUsize>,
    read_timeout: Option<Period>,
    idle_timeout: Option<Period>,
    known_relays: Vec<Network>,
}

impl LimitsSection {
    /// Returns the networks of the relays that must not count as one user each.
    pub fn known_relays(&self) -> &[Network] {
        &self.known_relays
    }

    /// Returns the role's default `limits`, overridden by the keys that are set in this section.
    pub fn apply_to(&self, mut limits: Limits) -> Limits {
        fn set<T, U>(limit: &mut U, given: Option<T>, convert: fn(T) -> U) {
            if let Some(given) = given {
                *limit = convert(given);
            }
        }
        set(&mut limits.requests_per_second, self.requests_per_second, NonZeroU32::new);
        set(&mut limits.connections, self.connections, NonZeroUsize::get);
        set(&mut limits.connections_per_source, self.connections_per_source, NonZeroUsize::get);
        set(&mut limits.streams, self.streams, NonZeroU32::get);
        set(&mut limits.requests, self.requests, NonZeroUsize::get);
        // Without a rate limit, one source is assumed to be a proxy or relay for many clients, so
        // by default it may use all request slots. It also needs room for the requests that are
        // arriving, which may be cache hits.
        if limits.requests_per_second.is_none() {
            limits.requests_per_source = limits.requests.saturating_mul(2);
        }
        set(&mut limits.requests_per_source, self.requests_per_source, NonZeroUsize::get);
        set(&mut limits.read_timeout, self.read_timeout, |period| period.0);
        set(&mut limits.idle_timeout, self.idle_timeout, |period| period.0);
        limits
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_documented_defaults_are_the_real_ones() {
        let real = LimitsSection::default().apply_to(Limits::default());
        assert_eq!(
            odoh_testnet::documented::<LimitsSection>("limits").apply_to(Limits::default()),
            real
        );
    }
}
