//! Deletes the entries for some names from the store.
//!
//! A key is a hash that tells nothing of its zone, so every entry has to be read and decrypted.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use redis::{Cmd, RedisError};
use tokio::time::timeout;

use super::link::{Link, StoreError};
use super::seal::PREFIX;

/// The keys that one step asks for. Queries share the link, and should not wait behind many.
const KEYS_PER_STEP: usize = 200;
/// The time that a sweep may take. It also ends a store's endless list of keys.
const TIME_LIMIT: Duration = Duration::from_secs(90);

/// Deletes each entry for whose key and value `is_unwanted` returns true. Returns their number.
pub(super) async fn sweep(
    primaries: &[Arc<Link>],
    is_unwanted: impl Fn(&str, Vec<u8>) -> bool,
) -> Result<usize, StoreError> {
    let sweeps = try_join_all(primaries.iter().map(|link| sweep_one(link, &is_unwanted)));
    let counts = timeout(TIME_LIMIT, sweeps).await.map_err(|_| StoreError::Timeout)??;
    Ok(counts.into_iter().sum())
}

async fn sweep_one(
    link: &Link,
    is_unwanted: &impl Fn(&str, Vec<u8>) -> bool,
) -> Result<usize, RedisError> {
    // A cluster takes only one key in each command.
    let delete_if_unwanted = async |key: &String| {
        let value: Option<Vec<u8>> = link.send(&Cmd::get(key)).await?;
        match value.is_some_and(|value| is_unwanted(key, value)) {
            true => link.send::<bool>(&Cmd::del(key)).await,
            false => Ok(false),
        }
    };
    let mut deleted = 0;
    let mut cursor = 0;
    loop {
        let mut scan = redis::cmd("SCAN");
        scan.arg(cursor).arg("MATCH").arg(format!("{PREFIX}*")).arg("COUNT").arg(KEYS_PER_STEP);
        let (next, keys): (u64, Vec<String>) = link.send(&scan).await?;
        for batch in keys.chunks(KEYS_PER_STEP) {
            let outcomes = try_join_all(batch.iter().map(delete_if_unwanted)).await?;
            deleted += outcomes.into_iter().filter(|is_deleted| *is_deleted).count();
        }
        if next == 0 {
            return Ok(deleted);
        }
        cursor = next;
    }
}
