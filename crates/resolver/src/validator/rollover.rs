//! The state machine for a trust anchor's keys (RFC 5011 §4). It does no I/O and reads no clock.

use data_encoding::BASE64;
use odoh_wire::Name;
use serde::{Deserialize, Serialize};

use crate::limits::TRACKED_KEYS;

/// The seconds for which a new key must be published before it is trusted (RFC 5011 §2.4.1). This
/// gives a zone's owner time to revoke a stolen key that was used to add it.
const ADD_HOLD_DOWN: u64 = 30 * 86_400;

/// The rollover state of all trust anchors (RFC 5011). Save it between runs, and pass it back in
/// [`Settings::anchor_state`](crate::Settings::anchor_state).
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct AnchorState {
    pub(super) zones: Vec<Rollover>,
}

/// The keys that one anchor's zone has announced or revoked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Rollover {
    pub(super) zone: Name,
    /// A digest of the configured anchors that these keys descend from.
    configured: String,
    keys: Vec<TrackedKey>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct TrackedKey {
    /// The DNSKEY record data in Base64, with the REVOKE flag clear.
    dnskey: String,
    #[serde(flatten)]
    state: KeyState,
}

/// The state of a tracked key. The `Missing` state of RFC 5011 §4 is not needed, because a valid
/// key stays trusted while it is missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub(super) enum KeyState {
    /// The key is in its hold-down period, which ends at the Unix time `trusted_from`.
    Pending {
        trusted_from: u64,
    },
    Valid,
    Revoked,
}

impl Rollover {
    /// Restores a zone's state from `saved`. If the operator has since changed the zone's anchors,
    /// only the revocations are kept.
    pub(super) fn resume(zone: Name, configured: String, saved: &AnchorState) -> Self {
        let mut keys = Vec::new();
        if let Some(saved) = saved.zones.iter().find(|saved| saved.zone == zone) {
            let holds = |key: &&TrackedKey| {
                saved.configured == configured || key.state == KeyState::Revoked
            };
            keys.extend(saved.keys.iter().filter(holds).cloned());
        }
        Self { zone, configured, keys }
    }

    pub(super) fn state_of(&self, key: &[u8]) -> Option<KeyState> {
        let dnskey = BASE64.encode(key);
        self.keys.iter().find(|key| key.dnskey == dnskey).map(|key| key.state)
    }

    /// Returns the DNSKEY record data of each tracked key, whatever its state.
    pub(super) fn tracked_keys(&self) -> Vec<Vec<u8>> {
        self.keys.iter().filter_map(|key| BASE64.decode(key.dnskey.as_bytes()).ok()).collect()
    }

    /// Marks `key` as revoked. It may be the key that vouched for the pending ones, so their
    /// hold-down starts again (RFC 5011 §2.2).
    pub(super) fn revoke(&mut self, key: &[u8]) {
        let dnskey = BASE64.encode(key);
        self.keys
            .retain(|key| key.dnskey != dnskey && !matches!(key.state, KeyState::Pending { .. }));
        self.keys.push(TrackedKey { dnskey, state: KeyState::Revoked });
    }

    /// Advances the state, given the secure entry point keys of a validated DNSKEY RRset.
    /// `announced` must exclude the configured keys.
    pub(super) fn observe<'a>(
        &mut self,
        announced: impl Iterator<Item = &'a [u8]>,
        ttl: u32,
        now: u64,
    ) {
        let announced: Vec<_> = announced.map(|key| BASE64.encode(key)).collect();
        self.keys.retain_mut(|key| match key.state {
            KeyState::Pending { .. } if !announced.contains(&key.dnskey) => false,
            KeyState::Pending { trusted_from } if trusted_from <= now => {
                key.state = KeyState::Valid;
                true
            }
            _ => true,
        });
        let state = KeyState::Pending { trusted_from: now + ADD_HOLD_DOWN.max(ttl.into()) };
        for dnskey in announced {
            if self.keys.len() < TRACKED_KEYS && self.keys.iter().all(|key| key.dnskey != dnskey) {
                self.keys.push(TrackedKey { dnskey, state });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_32_keys_are_followed_and_a_revocation_counts_beyond_them() {
        let mut rollover = Rollover::resume(Name::root(), String::new(), &AnchorState::default());
        let keys: Vec<_> = (0..1_000_u16).map(u16::to_be_bytes).collect();
        for now in [0, ADD_HOLD_DOWN] {
            rollover.observe(keys.iter().map(|key| &key[..]), 0, now);
        }
        let states = [31, 32, 999].map(|index| rollover.state_of(&keys[index]));
        assert_eq!(states, [Some(KeyState::Valid), None, None]);
        rollover.revoke(b"configured");
        assert_eq!(rollover.state_of(b"configured"), Some(KeyState::Revoked));
    }
}
