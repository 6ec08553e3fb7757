//! A target's key: which one to seal to, and when to fetch it again.
//!
//! `fetch` gets a key and says how far it can be relied on. An undisputed key is kept with the
//! target, for every path to it. A disputed one is kept with the path that fetched it.

mod fetch;
mod tunnel_memory;

use std::sync::Arc;

use odoh_transport::client::FetchError;
use tokio::time::Instant;

use super::error::{AttemptError, KeyError};
use super::key::{Assurance, Key};
use super::paths::{Fetched, Path};
pub(crate) use fetch::KeyFetcher;

/// What a caller needs of a key.
#[derive(Clone)]
pub(crate) enum Need {
    /// Any key that has not expired.
    Any,
    /// A newer key than this one, which the target has rejected.
    Replace(Arc<Key>),
    /// A key that is fetched now.
    Renew,
}

fn held(path: &Path, need: &Need) -> Option<Arc<Key>> {
    let keys = [path.destination.key.undisputed(), path.disputed_key.lock().clone()];
    keys.into_iter().flatten().find(|key| {
        key.age() < key.lifetime
            && match need {
                Need::Any => true,
                Need::Replace(rejected) => key.fetched > rejected.fetched,
                Need::Renew => false,
            }
    })
}

/// Returns the key for a path. However many queries wait, it is fetched once, unless that fetch is
/// slow (`is_hedged`) or fails: then each other relay gets a fetch of its own.
pub(crate) async fn key_for(
    path: &Arc<Path>,
    need: Need,
    is_hedged: bool,
    fetcher: &Arc<KeyFetcher>,
) -> Result<Arc<Key>, AttemptError> {
    let own = Some(path.first.relay.party.location.url.clone());
    for slot in [None, own].into_iter().skip(is_hedged.into()) {
        if let Some(key) = held(path, &need) {
            return Ok(key);
        }
        let start = || fetch_and_keep(path.clone(), need.clone(), fetcher.clone());
        let mut ticket =
            path.destination.key.fetches.join(slot, start).map_err(|_| FetchError::Busy)?;
        match ticket.wait().await.map_err(|_| FetchError::Busy)? {
            (through, outcome) if Arc::ptr_eq(&through, &path.first) => {
                return outcome.inspect(|key| keep_with(path, key));
            }
            (_, Ok(key)) if key.assurance != Assurance::Disputed => return Ok(key),
            _ => {}
        }
    }
    Err(AttemptError::Silent)
}

fn keep_with(path: &Path, key: &Arc<Key>) {
    *path.disputed_key.lock() = (key.assurance == Assurance::Disputed).then(|| key.clone());
}

async fn fetch_and_keep(path: Arc<Path>, need: Need, fetcher: Arc<KeyFetcher>) -> Fetched {
    let slot = &path.destination.key;
    let outcome = async {
        // Another fetch may have ended since the caller looked.
        if let Some(key) = held(&path, &need) {
            return Ok(key);
        }
        if let Some(error) = slot.recent_failure(&path.first) {
            return Err(error);
        }
        if matches!(need, Need::Replace(_)) && !slot.may_refetch(&path.first) {
            return Err(KeyError::TooManyRefetches.into());
        }
        let fetched = fetcher.fetch(&path).await.map(Arc::new);
        match &fetched {
            Ok(key) if key.assurance != Assurance::Disputed => {
                *slot.undisputed.lock() = Some(key.clone())
            }
            Ok(_) if matches!(need, Need::Replace(_)) => *slot.undisputed.lock() = None,
            Err(error @ AttemptError::Key(_)) => {
                slot.failures.lock().push((path.first.clone(), Instant::now(), error.clone()));
            }
            _ => {}
        }
        fetched.inspect(|key| keep_with(&path, key))
    };
    let outcome = outcome.await;
    (path.first.clone(), outcome)
}
