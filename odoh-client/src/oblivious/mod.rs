//! Gets one query answered, over as many routes as it takes. There is no other way out: when no
//! route works, the answer is SERVFAIL.

pub(crate) mod error;
pub(crate) mod exchange;
pub(crate) mod key;
mod keys;
pub(crate) mod maintenance;
pub(crate) mod paths;
pub(crate) mod settings;
pub(crate) mod token;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use odoh_dns_service::{Lookup, Upstream};
use odoh_transport::client::{Client, FetchError};
use odoh_wire::{Answer, ErrorCode, Flags, Message, Rcode, TtlBounds};
use parking_lot::RwLock;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use crate::config::Privacy;
use crate::servers::endpoint::shared_address;
use error::{KeyError, TryError};
use key::{Assurance, Key};
use keys::{KeyFetcher, Need};
use paths::{Route, Routes, Standing, Tries};

/// Apps give up after 5 s.
const QUERY_TIME: Duration = Duration::from_millis(4_500);
/// A probe needs no recursion, but may need a connection and a key.
pub(crate) const PROBE_TIME: Duration = Duration::from_secs(4);
/// For how long a comparison of a route's addresses holds.
const ADDRESS_CHECK_HOLDS: Duration = Duration::from_secs(10);

pub(crate) struct ObliviousResolver {
    pub(crate) routes: RwLock<Arc<Routes>>,
    pub(crate) client: Arc<Client>,
    pub(crate) keys: Arc<KeyFetcher>,
    pub(crate) privacy: Privacy,
    pub(crate) ttl: TtlBounds,
}

pub(crate) struct Replied {
    pub(crate) reply: Message,
    pub(crate) route: Arc<Route>,
    pub(crate) key: Arc<Key>,
}

/// How one try is made.
#[derive(Clone, Copy, Default)]
struct Manner {
    /// An earlier try is still waiting, perhaps for the key.
    in_haste: bool,
    takes_disputed_key: bool,
}

impl ObliviousResolver {
    pub(crate) fn routes(&self) -> Arc<Routes> {
        self.routes.read().clone()
    }

    /// Gives the last failure if no route works.
    pub(crate) async fn ask(&self, query: &Message) -> Result<Replied, TryError> {
        let deadline = Instant::now() + QUERY_TIME;
        let (mut tries, mut failure) = (Tries::new(self.privacy.selection), TryError::Silent);
        let mut running = FuturesUnordered::new();
        while Instant::now() < deadline {
            if let Some(route) = tries.start_next(&self.routes()) {
                let manner = Manner {
                    in_haste: !running.is_empty(),
                    takes_disputed_key: route.is_disputed(),
                };
                running.push(async move { (self.try_route(&route, query, manner).await, route) });
            }
            let wake = tries.next_start.min(deadline);
            match timeout_at(wake, running.next()).await {
                Ok(Some((Ok((reply, key)), route))) => return Ok(Replied { reply, route, key }),
                Ok(Some((Err(error), route))) => {
                    failure = error;
                    if !tries.survives_failure(&route, &self.routes()) {
                        break;
                    }
                }
                Ok(None) => sleep_until(wake).await,
                Err(_) => {}
            }
        }
        Err(if tries.has_started() { failure } else { TryError::NoRoutes })
    }

    /// Asks over one route only, and counts silence against it.
    pub(crate) async fn ask_over(
        &self,
        route: &Arc<Route>,
        query: &Message,
    ) -> Result<Replied, TryError> {
        let manner =
            Manner { in_haste: route.standing() != Standing::Up, takes_disputed_key: true };
        let outcome = timeout(PROBE_TIME, self.try_route(route, query, manner)).await;
        let (reply, key) =
            outcome.unwrap_or_else(|_| Err(note_failure(route, TryError::Silent)))?;
        Ok(Replied { reply, route: route.clone(), key })
    }

    /// Fetches the target's key anew through this route's relay.
    pub(crate) async fn renew_key(&self, route: &Arc<Route>) -> Result<(), TryError> {
        self.check_addresses(route).await?;
        keys::key_for(route, Need::Renew, true, &self.keys).await.map(drop)
    }

    async fn try_route(
        &self,
        route: &Arc<Route>,
        query: &Message,
        manner: Manner,
    ) -> Result<(Message, Arc<Key>), TryError> {
        let started = Instant::now();
        match self.seal_and_send(route, query, manner).await {
            Ok(replied) => {
                if route.first.health.note_success(started.elapsed())
                    | route.health.note_success(started.elapsed())
                {
                    tracing::info!("{route} works again");
                }
                Ok(replied)
            }
            // This machine's own limit.
            Err(error @ TryError::Relay(FetchError::Busy)) => Err(error),
            // The route works. It is only to be put behind the others.
            Err(error) if route.is_disputed() && error == KeyError::Disputed.into() => Err(error),
            Err(error) => Err(note_failure(route, error)),
        }
    }

    /// A key that the target no longer knows is fetched again, and the query is sent once more.
    async fn seal_and_send(
        &self,
        route: &Arc<Route>,
        query: &Message,
        manner: Manner,
    ) -> Result<(Message, Arc<Key>), TryError> {
        self.check_addresses(route).await?;
        let mut need = Need::Any;
        loop {
            let is_retry = matches!(need, Need::Replace(_));
            let key = keys::key_for(route, need, manner.in_haste, &self.keys).await?;
            if key.assurance == Assurance::Disputed && !manner.takes_disputed_key {
                return Err(KeyError::Disputed.into());
            }
            let note = |status: &_| self.keys.note(&route.first.relay, status);
            match exchange::exchange(route, &key.config, query, &self.client, note).await {
                Err(TryError::KeyRejected) if !is_retry => need = Need::Replace(key),
                outcome => return outcome.map(|reply| (reply, key)),
            }
        }
    }

    /// The part of the rule against one operator that the configuration alone cannot settle.
    async fn check_addresses(&self, route: &Route) -> Result<(), TryError> {
        let checked = *route.seen_apart.lock();
        if self.privacy.allow_same_operator
            || checked.is_some_and(|when| when.elapsed() < ADDRESS_CHECK_HOLDS)
        {
            return Ok(());
        }
        // Only the first check waits for look-ups. They go on in the background for the next.
        let time = if checked.is_some() { Duration::ZERO } else { PROBE_TIME };
        Box::pin(self.compare_addresses(route, time)).await
    }

    async fn compare_addresses(&self, route: &Route, time: Duration) -> Result<(), TryError> {
        let dialer = self.client.dialer();
        let first = dialer.addresses(route.first.relay.party.location.host());
        let others = route
            .further
            .iter()
            .map(|hop| &hop.relay.party)
            .chain([&route.destination.target.party]);
        let lookups = others.map(|party| timeout(time, dialer.addresses(party.location.host())));
        // Without the first relay's address there is no route to check.
        let (first, found) = tokio::join!(first, join_all(lookups));
        let found = found.into_iter().map(|found| found.ok().and_then(Result::ok));
        let mut found: Vec<_> = found.map(Option::unwrap_or_default).collect();
        let target = found.pop().unwrap_or_default();
        if shared_address(&[first?, found.concat()].concat(), &target).is_some() {
            return Err(TryError::SameAddress);
        }
        *route.seen_apart.lock() = Some(Instant::now());
        Ok(())
    }
}

fn note_failure(route: &Route, error: TryError) -> TryError {
    let health = if error.blames_first_relay() { &route.first.health } else { &route.health };
    if health.note_failure() {
        tracing::warn!("{route} is down: {error}");
    }
    error
}

/// The answer path's view of the client.
pub(crate) struct ObliviousUpstream(pub(crate) Arc<ObliviousResolver>);

impl Upstream for ObliviousUpstream {
    async fn resolve(&self, lookup: &Lookup, _min_ttl_left: u32) -> Answer {
        let servfail =
            |text: String| Answer::error(Rcode::SERVFAIL, ErrorCode::NETWORK_ERROR.because(text));
        match self.0.ask(&exchange::rebuild(lookup)).await {
            Ok(Replied { reply, .. }) if reply.flags.has(Flags::TC) || reply.rcode.0 > 15 => {
                servfail("the target's reply is truncated, or has an EDNS response code".into())
            }
            Ok(Replied { reply, .. }) => {
                let mut answer = Answer::from_reply(reply);
                answer.clamp_ttls(self.0.ttl);
                answer
            }
            Err(error) => servfail(format!("no oblivious route works: {error}")),
        }
    }
}
