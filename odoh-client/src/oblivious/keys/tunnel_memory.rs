//! Which relays have ever offered the key tunnel. Once one has, a relay that stops saying so, or
//! that is made unreachable, cannot bring the client to show its address to a target.

use std::collections::BTreeSet;

use odoh_daemon::{StateDir, StateError, StateFile};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::servers::endpoint::Relay;

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    /// The host and port of each relay that has offered the tunnel.
    relays: BTreeSet<String>,
}

impl StateFile for Saved {
    const NAME: &str = "key-tunnels.json";
    const VERSION: u32 = 1;
}

pub(super) struct TunnelMemory {
    saved: RwLock<Saved>,
    state: StateDir,
}

impl TunnelMemory {
    pub(super) fn new(state: StateDir) -> Result<Self, StateError> {
        Ok(Self { saved: RwLock::new(state.load_if_readable()?.unwrap_or_default()), state })
    }

    pub(super) fn has(&self, relay: &Relay) -> bool {
        self.saved.read().relays.contains(&relay.party.to_string())
    }

    pub(super) fn add(&self, relay: &Relay) {
        if !self.has(relay) {
            let mut saved = self.saved.write();
            saved.relays.insert(relay.party.to_string());
            self.state.save_or_warn(&*saved);
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn version_1_opens_whole() {
        odoh_testnet::opens_whole::<super::Saved>(include_str!(
            "../../../tests/state-v1/key-tunnels.json"
        ));
    }
}
