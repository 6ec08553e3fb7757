//! Finds out which server is the primary for which keys.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::sync::Arc;

use odoh_formats::Host;
use odoh_transport::Authority;
use rand::seq::IndexedRandom;
use redis::{FromRedisValue, RedisConnectionInfo, Value};

use super::link::{Connector, Link, StoreError};

/// All of a cluster's hash slots.
pub(super) const ALL_SLOTS: RangeInclusive<u16> = 0..=16_383;
/// The most primaries that are used. Each takes a connection, and the store is not trusted.
const MAX_PRIMARIES: usize = 128;

/// How the store's servers are organised, and the ones that the configuration names.
pub(super) struct Topology {
    pub(super) seeds: Vec<Authority>,
    pub(super) layout: Layout,
}

pub(super) enum Layout {
    /// The seed is the store.
    Single,
    /// The seeds are sentinels, which know the primary by `name`.
    Sentinel { name: String, login: RedisConnectionInfo },
    /// The seeds are nodes of a cluster.
    Cluster,
}

/// The primary for a range of hash slots.
#[derive(Debug, PartialEq)]
pub(crate) struct Shard {
    pub(crate) slots: RangeInclusive<u16>,
    pub(super) primary: Authority,
}

impl Topology {
    /// Returns the store's shards. One of a cluster's `open` links is asked first, then each seed
    /// in turn, and last one of the primaries that were `known`, as a cluster may outlive its
    /// seeds.
    pub(super) async fn discover(
        &self,
        connector: &Connector,
        open: &[Arc<Link>],
        known: &[Shard],
    ) -> Result<Vec<Shard>, StoreError> {
        let is_cluster = matches!(self.layout, Layout::Cluster);
        // The choices are random, so that a node that is cut off cannot mislead every round.
        let link = open.choose(&mut rand::rng()).filter(|_| is_cluster);
        let former = known.choose(&mut rand::rng()).filter(|_| is_cluster);
        if let Some(link) = link
            && let Ok(shards) = ask_cluster(link).await
        {
            return Ok(shards);
        }
        let mut outcome = Err(StoreError::NoShards);
        for server in self.seeds.iter().chain(former.map(|shard| &shard.primary)) {
            outcome = self.ask(connector, server).await;
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn ask(&self, connector: &Connector, seed: &Authority) -> Result<Vec<Shard>, StoreError> {
        let primary = match &self.layout {
            Layout::Single => seed.clone(),
            Layout::Cluster => return ask_cluster(&connector.connect(seed).await?).await,
            Layout::Sentinel { name, login } => {
                let mut command = redis::cmd("SENTINEL");
                command.arg("GET-MASTER-ADDR-BY-NAME").arg(name);
                let reply: Value = connector.connect_as(seed, login).await?.send(&command).await?;
                let primary = read_server(&reply, &seed.host).ok_or(StoreError::UnknownPrimary)?;
                // A sentinel that is cut off may name a former primary. Then the next is asked.
                let role: Value =
                    connector.connect(&primary).await?.send(&redis::cmd("ROLE")).await?;
                let role = role.as_sequence().and_then(<[Value]>::first);
                if role.and_then(|role| String::from_redis_value_ref(role).ok()).as_deref()
                    != Some("master")
                {
                    return Err(StoreError::NotPrimary);
                }
                primary
            }
        };
        Ok(vec![Shard { slots: ALL_SLOTS, primary }])
    }
}

async fn ask_cluster(link: &Link) -> Result<Vec<Shard>, StoreError> {
    let reply = link.send(redis::cmd("CLUSTER").arg("SLOTS")).await?;
    let shards = read_shards(&reply, &link.server.host);
    if shards.is_empty() { Err(StoreError::NoShards) } else { Ok(shards) }
}

/// Reads the reply that the host `asked` gave to `CLUSTER SLOTS`. The shards are returned in order
/// and do not overlap. Unusable entries are left out, so that the rest of the store still serves.
pub(crate) fn read_shards(reply: &Value, asked: &Host) -> Vec<Shard> {
    let read_shard = |entry: &Value| {
        let [first, last, primary, ..] = entry.as_sequence()? else { return None };
        let slots =
            u16::from_redis_value_ref(first).ok()?..=u16::from_redis_value_ref(last).ok()?;
        let is_valid = !slots.is_empty() && ALL_SLOTS.contains(slots.end());
        is_valid.then_some(Shard { slots, primary: read_server(primary, asked)? })
    };
    let mut shards: Vec<_> =
        reply.as_sequence().into_iter().flatten().filter_map(read_shard).collect();
    shards.sort_by_key(|shard| *shard.slots.start());
    shards.dedup_by(|later, earlier| later.slots.start() <= earlier.slots.end());
    let mut primaries = HashSet::new();
    shards.retain(|shard| {
        primaries.contains(&shard.primary)
            || (primaries.len() < MAX_PRIMARIES && primaries.insert(shard.primary.clone()))
    });
    shards
}

/// Reads a host and a port. A missing host stands for the one that was `asked`.
fn read_server(value: &Value, asked: &Host) -> Option<Authority> {
    let [host, port, ..] = value.as_sequence()? else { return None };
    let host = match Option::<String>::from_redis_value_ref(host).ok()?.as_deref() {
        None | Some("") => asked.clone(),
        Some(text) => text.parse().ok()?,
    };
    Some(Authority { host, port: u16::from_redis_value_ref(port).ok()? })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(first: i64, last: i64, host: &str, port: i64) -> Value {
        let primary = Value::Array(vec![Value::BulkString(host.into()), Value::Int(port)]);
        Value::Array(vec![Value::Int(first), Value::Int(last), primary])
    }

    #[test]
    fn unusable_and_overlapping_entries_are_left_out_and_the_primaries_are_bounded() {
        let asked = &"seed.example".parse().unwrap();
        let reply = Value::Array(vec![
            entry(100, 199, "", 7001),
            entry(0, 99, "2001:db8::1", 7000),
            entry(150, 250, "192.0.2.1", 7002),
            entry(300, 399, "?", 7003),
            entry(400, 16_384, "192.0.2.1", 7004),
            entry(600, 500, "192.0.2.1", 7005),
            Value::Nil,
        ]);
        let shard = |slots, primary: &str| Shard { slots, primary: primary.parse().unwrap() };
        assert_eq!(
            read_shards(&reply, asked),
            [shard(0..=99, "[2001:db8::1]:7000"), shard(100..=199, "seed.example:7001")]
        );
        let many = Value::Array((0..999).map(|slot| entry(slot, slot, "", 7000 + slot)).collect());
        assert_eq!(read_shards(&many, asked).len(), MAX_PRIMARIES);
    }
}
