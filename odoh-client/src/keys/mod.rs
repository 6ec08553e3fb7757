//! A target's key: which one to seal to, and when to fetch it again.
//!
//! `fetch` gets a key and says how far it can be relied on. Here, each is kept where it belongs:
//! a sound key with the target, for every route to it; a disputed one with the route that got it.

mod fetch;
mod tunnel_memory;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use odoh::Config;
use odoh_merge::{Limits, Merger};
use odoh_transport::Url;
use odoh_transport::client::{FetchError, TunnelError};
use odoh_transport::rate::{Bucket, Rate};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::config::Privacy;
use crate::exchange::TryError;
use crate::routes::{Hop, Route};
pub(crate) use fetch::KeyFetcher;

/// Bounds on a key's life, whatever its `max-age`. A very short one would have us fetch it in step
/// with our queries.
const LIFETIME: (Duration, Duration) = (Duration::from_secs(60), Duration::from_secs(86_400));
const DEFAULT_LIFETIME: Duration = Duration::from_secs(3_600);
/// For this long, a route that gave no usable key is not asked again. Tunnels are rationed.
const FAILURE_MEMORY: Duration = Duration::from_secs(2);
/// The pause between tries to renew a key that is still in use.
const RENEWAL_RETRY: Duration = Duration::from_secs(20);

/// Waiters are queries, which the answer path bounds.
const FETCHES: Limits = Limits::running(32, Duration::MAX);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Assurance {
    /// It is the target's own, and the relay serves it to everyone.
    Confirmed,
    /// Fetched from the target itself, which saw our address.
    Direct,
    /// It is the target's own, but the relay's copy does not have it.
    Disputed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum KeyError {
    #[error("the relay has no key tunnel, and the key may not be fetched directly")]
    NoTunnel,
    #[error("the target's key is not in the relay's copy: one of the two may be marking clients")]
    Disputed,
    #[error("the target publishes no key of the suite asked for")]
    NoSuchSuite,
    #[error("the target's key list cannot be read")]
    Unreadable,
    #[error("the target answered {0} to a request for its key")]
    Status(http::StatusCode),
    #[error("fetching the key: {0}")]
    Tunnel(TunnelError),
    #[error("fetching the key from the target: {0}")]
    Direct(FetchError),
    #[error("the key has been rejected too often on this route")]
    TooManyRefetches,
}

pub(crate) struct Key {
    pub(crate) config: Config,
    pub(crate) assurance: Assurance,
    /// By the wall clock, which runs on while a laptop sleeps.
    fetched: SystemTime,
    lifetime: Duration,
    /// At a random point, so that a fetch says nothing about the queries around it.
    renew_after: Mutex<Duration>,
}

impl Key {
    fn new(config: Config, assurance: Assurance, max_age: Option<Duration>) -> Self {
        let lifetime = max_age.unwrap_or(DEFAULT_LIFETIME).clamp(LIFETIME.0, LIFETIME.1);
        let renew_after = lifetime.mul_f32(rand::random_range(0.6..0.9)).into();
        Self { config, assurance, fetched: SystemTime::now(), lifetime, renew_after }
    }

    fn age(&self) -> Duration {
        self.fetched.elapsed().unwrap_or(self.lifetime)
    }

    /// Whether it is time to fetch the next. If so, it is not time again for a while.
    pub(crate) fn claim_renewal(&self) -> bool {
        let (mut renew_after, age) = (self.renew_after.lock(), self.age());
        let is_due = age >= *renew_after;
        if is_due {
            *renew_after = age + RENEWAL_RETRY;
        }
        is_due
    }
}

/// The outcome of a fetch, and the relay that it went through.
type Fetched = (Arc<Hop>, Result<Arc<Key>, TryError>);

pub(crate) struct TargetKey {
    sound: Mutex<Option<Arc<Key>>>,
    /// By relay, or under `None` through whichever relay asked first.
    fetches: Merger<Option<Url>, Fetched>,
    /// For each relay, so that one that fakes rejections uses up only its own allowance.
    refetches: Mutex<HashMap<Url, Bucket>>,
    refetch_rate: Rate,
    failures: Mutex<Vec<(Arc<Hop>, Instant, TryError)>>,
}

/// What a caller needs of a key.
#[derive(Clone)]
pub(crate) enum Need {
    /// Any that is current.
    Any,
    /// Another than this one, which the target has rejected.
    Replace(Arc<Key>),
    /// One that is fetched now.
    Renew,
}

impl TargetKey {
    pub(crate) fn new(privacy: Privacy) -> Self {
        let rate = Rate { burst: privacy.key_refetch_burst, every: privacy.key_refetch_every.0 };
        let (sound, refetches, failures) = Default::default();
        Self { sound, fetches: Merger::new(FETCHES), refetches, refetch_rate: rate, failures }
    }

    pub(crate) fn sound(&self) -> Option<Arc<Key>> {
        self.sound.lock().clone()
    }

    fn may_refetch(&self, hop: &Hop) -> bool {
        let (mut refetches, relay) = (self.refetches.lock(), hop.relay.party.location.url.clone());
        refetches.entry(relay).or_insert_with(|| Bucket::new(self.refetch_rate)).take()
    }

    fn recent_failure(&self, hop: &Arc<Hop>) -> Option<TryError> {
        let mut failures = self.failures.lock();
        failures.retain(|(_, when, _)| when.elapsed() < FAILURE_MEMORY);
        failures
            .iter()
            .find(|(through, ..)| Arc::ptr_eq(through, hop))
            .map(|(.., error)| error.clone())
    }
}

fn held(route: &Route, need: &Need) -> Option<Arc<Key>> {
    let keys = [route.destination.key.sound(), route.disputed_key.lock().clone()];
    keys.into_iter().flatten().find(|key| {
        key.age() < key.lifetime
            && match need {
                Need::Any => true,
                Need::Replace(rejected) => key.fetched > rejected.fetched,
                Need::Renew => false,
            }
    })
}

/// The key for a route. However many queries wait, it is fetched once, unless that fetch is slow
/// (`in_haste`) or fails: then each other relay gets one of its own.
pub(crate) async fn key_for(
    route: &Arc<Route>,
    need: Need,
    in_haste: bool,
    fetcher: &Arc<KeyFetcher>,
) -> Result<Arc<Key>, TryError> {
    let own = Some(route.first.relay.party.location.url.clone());
    for slot in [None, own].into_iter().skip(in_haste.into()) {
        if let Some(key) = held(route, &need) {
            return Ok(key);
        }
        let start = || fetch_and_keep(route.clone(), need.clone(), fetcher.clone());
        let mut ticket =
            route.destination.key.fetches.join(slot, start).map_err(|_| FetchError::Busy)?;
        match ticket.wait().await.map_err(|_| FetchError::Busy)? {
            (through, outcome) if Arc::ptr_eq(&through, &route.first) => {
                return outcome.inspect(|key| keep_with(route, key));
            }
            (_, Ok(key)) if key.assurance != Assurance::Disputed => return Ok(key),
            _ => {}
        }
    }
    Err(TryError::Silent)
}

fn keep_with(route: &Route, key: &Arc<Key>) {
    *route.disputed_key.lock() = (key.assurance == Assurance::Disputed).then(|| key.clone());
}

async fn fetch_and_keep(route: Arc<Route>, need: Need, fetcher: Arc<KeyFetcher>) -> Fetched {
    let slot = &route.destination.key;
    let outcome = async {
        // Another fetch may have ended since the caller looked.
        if let Some(key) = held(&route, &need) {
            return Ok(key);
        }
        if let Some(error) = slot.recent_failure(&route.first) {
            return Err(error);
        }
        if matches!(need, Need::Replace(_)) && !slot.may_refetch(&route.first) {
            return Err(KeyError::TooManyRefetches.into());
        }
        let fetched = fetcher.fetch(&route).await.map(Arc::new);
        match &fetched {
            Ok(key) if key.assurance != Assurance::Disputed => {
                *slot.sound.lock() = Some(key.clone())
            }
            Ok(_) if matches!(need, Need::Replace(_)) => *slot.sound.lock() = None,
            Err(error @ TryError::Key(_)) => {
                slot.failures.lock().push((route.first.clone(), Instant::now(), error.clone()));
            }
            _ => {}
        }
        fetched.inspect(|key| keep_with(&route, key))
    };
    let outcome = outcome.await;
    (route.first.clone(), outcome)
}
