//! Saves the targets' keys, and which tunnels have worked, so that a start causes no key fetch.
//!
//! The daemon and its commands share the files, and may have different relays and targets. So each
//! save changes only the entries of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use data_encoding::BASE64;
use odoh::{Config, ConfigList, Suite};
use odoh_daemon::{StateDir, StateError, StateFile};
use serde::{Deserialize, Serialize};

use crate::oblivious::machine::{SavedDirectKey, SavedKey, SavedKeys, SavedRelayKey, SavedTarget};
use crate::oblivious::paths::PathTable;
use crate::servers::endpoint::Target;

/// The most targets, and the most relays of each, that are kept when they are no longer in use.
/// Server lists change over the years, and nothing else removes an entry.
const MAX_UNUSED_ENTRIES: usize = 64;

#[derive(Default, PartialEq, Clone, Serialize, Deserialize)]
struct KeysFile {
    /// The targets, by suite and URL.
    targets: BTreeMap<String, TargetEntry>,
}

impl StateFile for KeysFile {
    const NAME: &str = "target-keys.json";
    const VERSION: u32 = 1;
}

#[derive(Default, PartialEq, Clone, Serialize, Deserialize)]
struct TargetEntry {
    /// The first relays, by URL.
    relays: BTreeMap<String, RelayEntry>,
    proxy: Option<KeyEntry>,
    direct: Option<DirectEntry>,
}

#[derive(PartialEq, Clone, Serialize, Deserialize)]
struct RelayEntry {
    tunnel_has_worked: bool,
    lacks_tunnel: bool,
    key: Option<KeyEntry>,
}

#[derive(PartialEq, Clone, Serialize, Deserialize)]
struct KeyEntry {
    /// A key list (RFC 9230 §5) with this one key, in Base64.
    key: String,
    /// When the key expires or its quarantine ends, in seconds since 1970.
    until: u64,
}

#[derive(PartialEq, Clone, Serialize, Deserialize)]
struct DirectEntry {
    key: Option<String>,
    quarantined: Option<KeyEntry>,
    /// When the next fetch is due, in seconds since 1970.
    fetch_at: u64,
}

#[derive(Default, PartialEq, Clone, Serialize, Deserialize)]
struct TunnelsFile {
    /// The host and port of each relay whose tunnel has worked for some target.
    relays: BTreeSet<String>,
}

impl StateFile for TunnelsFile {
    const NAME: &str = "key-tunnels.json";
    const VERSION: u32 = 1;
}

fn name_of(target: &Target) -> String {
    format!("{} {}", target.suite, target.party.location.url)
}

fn encode(config: &Config) -> Option<String> {
    Some(BASE64.encode(&ConfigList::from_iter([config.clone()]).encode().ok()?))
}

fn decode(text: &str, suite: Suite) -> Option<Arc<Config>> {
    let list = ConfigList::decode(&BASE64.decode(text.as_bytes()).ok()?).ok()?;
    Some(list.first_of(suite)?.clone().into())
}

fn time_until(time: u64, now: u64) -> Duration {
    Duration::from_secs(time.saturating_sub(now))
}

impl KeyEntry {
    fn new(saved: &SavedKey, now: u64) -> Option<Self> {
        Some(Self { key: encode(&saved.config)?, until: now + saved.time_left.as_secs() })
    }

    fn restore(&self, suite: Suite, now: u64) -> Option<SavedKey> {
        Some(SavedKey { config: decode(&self.key, suite)?, time_left: time_until(self.until, now) })
    }
}

impl TargetEntry {
    fn restore(&self, suite: Suite, table: &PathTable, now: u64) -> SavedTarget {
        let key = |entry: &Option<KeyEntry>| entry.as_ref()?.restore(suite, now);
        let relays = table.hops.iter().filter_map(|hop| {
            let entry = self.relays.get(&hop.relay.party.location.url.to_string())?;
            let saved = SavedRelayKey {
                has_worked: entry.tunnel_has_worked,
                lacks_tunnel: entry.lacks_tunnel,
                key: key(&entry.key),
            };
            Some((hop.id, saved))
        });
        let direct = self.direct.as_ref().map(|entry| SavedDirectKey {
            current: entry.key.as_ref().and_then(|text| decode(text, suite)),
            quarantined: key(&entry.quarantined),
            fetch_in: time_until(entry.fetch_at, now),
        });
        SavedTarget { relays: relays.collect(), proxy: key(&self.proxy), direct }
    }

    fn update(&mut self, saved: &SavedTarget, table: &PathTable, now: u64) {
        let key = |saved: &Option<SavedKey>| KeyEntry::new(saved.as_ref()?, now);
        let mut relays = BTreeMap::new();
        for hop in &table.hops {
            let Some(saved) = saved.relays.get(&hop.id) else { continue };
            let url = hop.relay.party.location.url.to_string();
            let had_worked = self.relays.remove(&url).is_some_and(|old| old.tunnel_has_worked);
            let entry = RelayEntry {
                tunnel_has_worked: saved.has_worked || had_worked,
                lacks_tunnel: saved.lacks_tunnel,
                key: key(&saved.key),
            };
            relays.insert(url, entry);
        }
        relays.extend(std::mem::take(&mut self.relays).into_iter().take(MAX_UNUSED_ENTRIES));
        self.relays = relays;
        self.proxy = key(&saved.proxy).or(self.proxy.take());
        if let Some(direct) = &saved.direct {
            self.direct = Some(DirectEntry {
                key: direct.current.as_deref().and_then(encode),
                quarantined: key(&direct.quarantined),
                fetch_at: now + direct.fetch_in.as_secs(),
            });
        }
    }
}

/// Loads what is saved about the relays and targets in `table`. `now` is in seconds since 1970.
pub(crate) fn load(state: &StateDir, table: &PathTable, now: u64) -> Result<SavedKeys, StateError> {
    let keys: KeysFile = state.load_if_readable()?.unwrap_or_default();
    let tunnels: TunnelsFile = state.load_if_readable()?.unwrap_or_default();
    let targets = table.targets.iter().filter_map(|(id, target)| {
        Some((*id, keys.targets.get(&name_of(target))?.restore(target.suite, table, now)))
    });
    let proven =
        table.hops.iter().filter(|hop| tunnels.relays.contains(&hop.relay.party.to_string()));
    Ok(SavedKeys { targets: targets.collect(), tunnel_relays: proven.map(|hop| hop.id).collect() })
}

/// Saves what is known about the relays and targets in `table`. A failure is only logged.
pub(crate) fn save(state: &StateDir, saved: &SavedKeys, table: &PathTable, now: u64) {
    change(state, |file: &mut KeysFile| {
        let mut unused = std::mem::take(&mut file.targets);
        for (id, target) in &table.targets {
            let Some(saved) = saved.targets.get(id) else { continue };
            let mut entry = unused.remove(&name_of(target)).unwrap_or_default();
            entry.update(saved, table, now);
            file.targets.insert(name_of(target), entry);
        }
        file.targets.extend(unused.into_iter().take(MAX_UNUSED_ENTRIES));
    });
    change(state, |file: &mut TunnelsFile| {
        let proven = table.hops.iter().filter(|hop| saved.tunnel_relays.contains(&hop.id));
        file.relays.extend(proven.map(|hop| hop.relay.party.to_string()));
    });
}

/// Applies `change` to a file as it is now, and writes the result if it differs.
fn change<T: StateFile + Default + Clone + PartialEq>(
    state: &StateDir,
    change: impl FnOnce(&mut T),
) {
    let before: T = match state.load() {
        Ok(content) => content.unwrap_or_default(),
        Err(error) => return tracing::warn!("{error}"),
    };
    let mut after = before.clone();
    change(&mut after);
    if after != before {
        state.save_or_warn(&after);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: &str = include_str!("../../../tests/state-v1/target-keys.json");

    #[test]
    fn version_1_opens_whole() {
        odoh_testnet::opens_whole::<KeysFile>(KEYS);
        odoh_testnet::opens_whole::<TunnelsFile>(include_str!(
            "../../../tests/state-v1/key-tunnels.json"
        ));
    }

    #[test]
    fn a_saved_key_has_aged_and_serves_only_its_own_suite() {
        let file: KeysFile = serde_json::from_str(KEYS).unwrap();
        let entry = file.targets["x25519 https://target.example/dns-query"].proxy.as_ref().unwrap();
        let time_left = |now| entry.restore(Suite::X25519, now).unwrap().time_left.as_secs();
        assert_eq!([time_left(entry.until - 60), time_left(entry.until + 60)], [60, 0]);
        assert!(entry.restore(Suite::P256, 0).is_none());
    }
}
