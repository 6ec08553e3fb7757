//! What the machine knows about keys that should outlast a restart. Times count from now.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use odoh::Config;

use crate::oblivious::machine::types::{RelayId, TargetId};

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SavedKeys {
    pub(crate) targets: BTreeMap<TargetId, SavedTarget>,
    /// The relays through which some fetch has worked.
    pub(crate) tunnel_relays: BTreeSet<RelayId>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SavedTarget {
    pub(crate) relays: BTreeMap<RelayId, SavedRelayKey>,
    pub(crate) proxy: Option<SavedKey>,
    pub(crate) direct: Option<SavedDirectKey>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SavedRelayKey {
    /// A fetch from this target through this relay's tunnel has worked.
    pub(crate) has_worked: bool,
    /// The latest check found no tunnel.
    pub(crate) lacks_tunnel: bool,
    pub(crate) key: Option<SavedKey>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SavedKey {
    pub(crate) config: Arc<Config>,
    /// The time until the key expires, or until its quarantine ends.
    pub(crate) time_left: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SavedDirectKey {
    pub(crate) current: Option<Arc<Config>>,
    pub(crate) quarantined: Option<SavedKey>,
    pub(crate) fetch_in: Duration,
}
