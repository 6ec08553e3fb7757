//! One path, and the check that its relays and its target have different addresses.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use futures_util::future::join_all;
use odoh_transport::Url;
use odoh_transport::client::Client;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::oblivious::error::AttemptError;
use crate::oblivious::machine::{PathId, RelayId};
use crate::servers::bootstrap::{Bootstrap, Need};
use crate::servers::endpoint::{Relay, Target, shared_address};

/// How long a check that a path's relays and target share no address stays valid.
const ADDRESS_CHECK_HOLDS: Duration = Duration::from_secs(10);
/// How long a path's first check waits for look-ups, beside their round trips. The default
/// bootstrap has reached its last resolver by then.
const LOOKUP_WAIT: Duration = Duration::from_secs(3);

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
    /// When to check again that the relays and the target have no address in common.
    next_address_check: Mutex<Option<Instant>>,
}

impl Path {
    pub(super) fn new(id: PathId, first: Arc<Hop>, further: Vec<Arc<Hop>>, target: Target) -> Self {
        let later: Vec<_> =
            further.iter().map(|hop| hop.relay.party.location.url.clone()).collect();
        let url = first.relay.party.location.relaying(&later, &target.party.location.url);
        Self { id, first, further, target, url, next_address_check: Mutex::default() }
    }

    pub(crate) fn hops(&self) -> impl Iterator<Item = &Arc<Hop>> {
        std::iter::once(&self.first).chain(&self.further)
    }

    /// Fails if a relay and the target resolve to the same address, which suggests one operator.
    pub(crate) async fn check_addresses(
        &self,
        client: &Client,
        bootstrap: &Arc<Bootstrap>,
    ) -> Result<(), AttemptError> {
        if self.next_address_check.lock().is_some_and(|due| Instant::now() < due) {
            return Ok(());
        }
        Box::pin(self.compare_addresses(client, bootstrap)).await
    }

    async fn compare_addresses(
        &self,
        client: &Client,
        bootstrap: &Arc<Bootstrap>,
    ) -> Result<(), AttemptError> {
        let name = self.to_string();
        let is_unchecked =
            self.next_address_check.lock().is_none() && !bootstrap.is_separate(&name);
        let target = self.target.party.location.host();
        let further = self.further.iter().map(|hop| hop.relay.party.location.host());
        let beyond = || further.clone().chain([target]);
        let look_up = || {
            beyond()
                .filter_map(|host| bootstrap.refresh(host, Need::Comparison))
                .collect::<Vec<_>>()
        };
        // The look-ups run while the connection is made.
        look_up();
        // Only TLS can tell the relay's address from the one that a captive portal gives every
        // name.
        let round_trip = client.connect(&self.first.relay.party.location.url.authority).await?;
        // Only a path that no run has checked waits for them, so that a restart does not.
        let lookups = look_up();
        let is_provisional = !is_unchecked && !lookups.is_empty();
        if is_unchecked {
            let lookups = lookups.into_iter().map(async |mut lookup| lookup.wait().await);
            let _ = timeout(LOOKUP_WAIT + 2 * round_trip, join_all(lookups)).await;
        }
        let of_relays = self
            .hops()
            .flat_map(|hop| bootstrap.likeliest_addresses(hop.relay.party.location.host()));
        let of_target = bootstrap.likeliest_addresses(target);
        if shared_address(&of_relays.collect::<Vec<_>>(), &of_target).is_some() {
            bootstrap.set_separate(&name, false);
            beyond().for_each(|host| drop(bootstrap.refresh(host, Need::Doubt)));
            return Err(AttemptError::SameAddress);
        }
        if !of_target.is_empty() {
            bootstrap.set_separate(&name, true);
        }
        let holds = if is_provisional { Duration::ZERO } else { ADDRESS_CHECK_HOLDS };
        *self.next_address_check.lock() = Some(Instant::now() + holds);
        Ok(())
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.hops().try_for_each(|hop| write!(f, "{} -> ", hop.relay.party))?;
        self.target.party.fmt(f)
    }
}
