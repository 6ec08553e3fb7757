//! A relay as a part of a path.

use super::health::Health;
use crate::servers::endpoint::Relay;

/// A relay, with what is known of it as a first hop.
pub(crate) struct Hop {
    pub(crate) relay: Relay,
    pub(crate) health: Health,
}
