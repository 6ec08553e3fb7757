//! One path, and the check that its relays and its target have different addresses.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use futures_util::future::join_all;
use odoh_transport::Url;
use odoh_transport::client::Dialer;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::oblivious::error::AttemptError;
use crate::oblivious::machine::{PathId, RelayId};
use crate::servers::endpoint::{Relay, Target, shared_address};

/// How long a check that a path's relays and target share no address stays valid.
const ADDRESS_CHECK_HOLDS: Duration = Duration::from_secs(10);
/// How long the first such check waits for look-ups. The bootstrap resolvers get less than that.
const ADDRESS_CHECK_TIME: Duration = Duration::from_secs(4);

/// A relay as a part of a path.
pub(crate) struct Hop {
    pub(crate) id: RelayId,
    pub(crate) relay: Relay,
    /// Whether the last key tunnel that opened was a WebSocket, so that this form is tried first.
    pub(crate) prefers_websocket: AtomicBool,
}

/// One or more relays, then a target.
pub(crate) struct Path {
    pub(crate) id: PathId,
    pub(crate) first: Arc<Hop>,
    pub(crate) further: Vec<Arc<Hop>>,
    pub(crate) target: Target,
    /// Where queries are posted.
    pub(crate) url: Url,
    /// When the relays and the target were last seen to have no address in common.
    addresses_checked: Mutex<Option<Instant>>,
}

impl Path {
    pub(super) fn new(id: PathId, first: Arc<Hop>, further: Vec<Arc<Hop>>, target: Target) -> Self {
        let later: Vec<_> =
            further.iter().map(|hop| hop.relay.party.location.url.clone()).collect();
        let url = first.relay.party.location.relaying(&later, &target.party.location.url);
        Self { id, first, further, target, url, addresses_checked: Mutex::default() }
    }

    pub(crate) fn hops(&self) -> impl Iterator<Item = &Arc<Hop>> {
        std::iter::once(&self.first).chain(&self.further)
    }

    /// Fails if a relay and the target resolve to the same address, which suggests one operator.
    pub(crate) async fn check_addresses(&self, dialer: &Dialer) -> Result<(), AttemptError> {
        let checked = *self.addresses_checked.lock();
        if checked.is_some_and(|when| when.elapsed() < ADDRESS_CHECK_HOLDS) {
            return Ok(());
        }
        // Only the first check waits for look-ups. They go on in the background for the next.
        let time = if checked.is_some() { Duration::ZERO } else { ADDRESS_CHECK_TIME };
        Box::pin(self.compare_addresses(dialer, time)).await
    }

    async fn compare_addresses(&self, dialer: &Dialer, time: Duration) -> Result<(), AttemptError> {
        let first = dialer.addresses(self.first.relay.party.location.host());
        let others = self.further.iter().map(|hop| &hop.relay.party).chain([&self.target.party]);
        let lookups = others.map(|party| timeout(time, dialer.addresses(party.location.host())));
        // Without the first relay's address there is no path to check.
        let (first, found) = tokio::join!(first, join_all(lookups));
        let found = found.into_iter().map(|found| found.ok().and_then(Result::ok));
        let mut found: Vec<_> = found.map(Option::unwrap_or_default).collect();
        let target = found.pop().unwrap_or_default();
        if shared_address(&[first?, found.concat()].concat(), &target).is_some() {
            return Err(AttemptError::SameAddress);
        }
        *self.addresses_checked.lock() = Some(Instant::now());
        Ok(())
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.hops().try_for_each(|hop| write!(f, "{} -> ", hop.relay.party))?;
        self.target.party.fmt(f)
    }
}
