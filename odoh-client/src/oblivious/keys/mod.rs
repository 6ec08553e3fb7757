//! A target's key: which one to seal to, and when to fetch it again.
//!
//! `fetch` gets a key and says how far it can be relied on. Here, each is kept where it belongs:
//! a sound key with the target, for every route to it; a disputed one with the route that got it.

mod fetch;
mod tunnel_memory;

use std::sync::Arc;

use odoh_transport::client::FetchError;
use tokio::time::Instant;

use super::error::{KeyError, TryError};
use super::key::{Assurance, Key};
use super::paths::{Fetched, Route};
pub(crate) use fetch::KeyFetcher;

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
