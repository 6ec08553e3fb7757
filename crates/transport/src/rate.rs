//! Token-bucket rate limits: a single bucket, and a bucket for each source address.

use std::hash::Hash;
use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Duration, Instant};

use governor::clock::MonotonicClock;
use governor::middleware::NoOpMiddleware;
use governor::state::{InMemoryState, NotKeyed};
use governor::{Quota, RateLimiter};
use odoh_fair::{Holder, Site};
use quick_cache::sync::Cache;

/// How many sources have their rate tracked, at about 150 bytes each. When the table is full,
/// rarely seen sources are evicted and busy ones stay.
const TRACKED_SOURCES: usize = 65_536;

/// How many times the allowance of one source an IPv6 /48 has. A subscriber often gets a whole /48,
/// and must not count as 65,536 sources.
pub(crate) const SOURCES_PER_SITE: NonZeroU32 = NonZeroU32::new(4).expect("not zero");

/// The longest time that an empty bucket may take to fill. `governor` counts nanoseconds in 64
/// bits, so `burst` times the interval has to be capped.
const LONGEST_REFILL: Duration = Duration::from_secs(100 * 365 * 86_400);

/// The parameters of a token bucket: `burst` events at once, then one per interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    /// How many tokens the bucket holds when it is full.
    pub burst: NonZeroU32,
    /// The time that it takes to regain one token. Zero turns the limit off.
    pub every: Duration,
}

/// A token bucket that enforces a [`Rate`].
pub struct Bucket(RateLimiter<NotKeyed, InMemoryState, MonotonicClock, NoOpMiddleware<Instant>>);

impl Bucket {
    /// Creates a full bucket.
    pub fn new(Rate { burst, every }: Rate) -> Self {
        let interval = every.min(LONGEST_REFILL / burst.get());
        let quota = match Quota::with_period(interval) {
            Some(quota) => quota.allow_burst(burst),
            // An interval of zero means that there is no limit.
            None => Quota::per_second(NonZeroU32::MAX),
        };
        Self(RateLimiter::direct_with_clock(quota, MonotonicClock))
    }

    /// Takes one token. Returns `false` if the bucket is empty.
    pub fn take(&self) -> bool {
        self.0.check().is_ok()
    }
}

/// Enforces a [`Rate`] separately for each source: an IPv4 address or an IPv6 /64. An IPv6 /48 as a
/// whole has four times that rate. The addresses are held in memory only.
pub struct PerSource {
    sources: Buckets<Holder>,
    sites: Buckets<Site>,
}

impl PerSource {
    /// Creates a limiter in which every source starts with a full bucket.
    pub fn new(rate: Rate) -> Self {
        let site_rate = Rate {
            burst: rate.burst.saturating_mul(SOURCES_PER_SITE),
            every: rate.every / SOURCES_PER_SITE.get(),
        };
        Self { sources: Buckets::new(rate), sites: Buckets::new(site_rate) }
    }

    /// Takes one token for the source that `address` belongs to. Returns `false` if that source's
    /// bucket is empty.
    pub fn take(&self, address: IpAddr) -> bool {
        self.take_for(Holder::of(address))
    }

    /// Takes one token for `holder`, as [`take`](Self::take) does. A known relay needs none.
    pub fn take_for(&self, holder: Holder) -> bool {
        if holder.is_relay() {
            return true;
        }
        // The source goes first, so that one source cannot empty the bucket of its neighbours.
        self.sources.take(&holder) && holder.ipv6_site().is_none_or(|site| self.sites.take(&site))
    }
}

/// Enforces a [`Rate`] separately for each address. The devices of a home network share one IPv6
/// /64, which [`PerSource`] would take for one source.
pub struct PerAddress(Buckets<IpAddr>);

impl PerAddress {
    /// Creates a limiter in which every address starts with a full bucket.
    pub fn new(rate: Rate) -> Self {
        Self(Buckets::new(rate))
    }

    /// Takes one token for `address`. Returns `false` if its bucket is empty.
    pub fn take(&self, address: IpAddr) -> bool {
        self.0.take(&address.to_canonical())
    }
}

/// A token bucket for each key that has been seen lately.
struct Buckets<K> {
    rate: Rate,
    buckets: Cache<K, Arc<Bucket>>,
}

impl<K: Clone + Eq + Hash> Buckets<K> {
    fn new(rate: Rate) -> Self {
        Self { rate, buckets: Cache::new(TRACKED_SOURCES) }
    }

    fn take(&self, key: &K) -> bool {
        let new_bucket = || Ok::<_, ()>(Arc::new(Bucket::new(self.rate)));
        self.buckets.get_or_insert_with(key, new_bucket).is_ok_and(|bucket| bucket.take())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_is_an_ipv4_address_or_an_ipv6_subnet() {
        let limit =
            PerSource::new(Rate { burst: NonZeroU32::MIN, every: Duration::from_secs(3_600) });
        let sources = [
            "192.0.2.1",
            "::ffff:192.0.2.1",
            "192.0.2.2",
            "2001:db8::1",
            "2001:db8::2",
            "2001:db8:0:1::1",
        ];
        let passed = sources.map(|address| limit.take(address.parse().unwrap()));
        assert_eq!(passed, [true, false, true, true, false, true]);
    }

    #[test]
    fn an_ipv6_site_has_the_allowance_of_four_sources() {
        let limit =
            PerSource::new(Rate { burst: NonZeroU32::MIN, every: Duration::from_secs(3_600) });
        let take = |site, subnet| limit.take([0x2001, 0xdb8, site, subnet, 0, 0, 0, 1].into());
        assert_eq!((0..100).filter(|_| take(0, 0)).count(), 1);
        assert_eq!((1..100).filter(|subnet| take(0, *subnet)).count(), 3);
        assert!(take(1, 0));
    }

    #[test]
    fn a_flood_of_sources_stays_within_the_table_and_evicts_no_busy_source() {
        let limit =
            PerSource::new(Rate { burst: NonZeroU32::MIN, every: Duration::from_secs(3_600) });
        let busy = IpAddr::from([192, 0, 2, 1]);
        assert!(limit.take(busy));
        for number in 0..4 * TRACKED_SOURCES as u32 {
            if number % 100 == 0 {
                assert!(!limit.take(busy), "the busy source got a new bucket");
            }
            assert!(limit.take(number.to_be_bytes().into()));
        }
        assert!(limit.sources.buckets.len() <= TRACKED_SOURCES);
    }
}
