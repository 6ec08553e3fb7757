//! Hides when a record entered the cache.

/// Returns `ttl` less a secret random part of up to a tenth.
///
/// Anyone can ask a resolver for a name, and subtract the remaining TTL from the zone's. Without
/// jitter that gives the second at which the name was fetched, and a relay knows whose query it
/// forwarded in that second.
pub fn jittered_ttl(ttl: u32) -> u32 {
    ttl - rand::random_range(0..=ttl / 10)
}
