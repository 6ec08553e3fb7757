//! Entry points to private parsers, for the targets in `fuzz/`. Any release may change them.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

use odoh_formats::Host;

use crate::shared_cache::topology::read_shards;

/// Parses a Redis server's reply to `CLUSTER SLOTS`, and returns the slots of each shard.
pub fn cluster_slots(reply: &[u8]) -> Option<Vec<RangeInclusive<u16>>> {
    let reply = redis::parse_redis_value(reply).ok()?;
    let shards = read_shards(&reply, &Host::Address(Ipv4Addr::LOCALHOST.into()));
    Some(shards.into_iter().map(|shard| shard.slots).collect())
}
