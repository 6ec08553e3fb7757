//! One shared copy of each target's key list, which every client of the relay sees.
//!
//! A target that gave each client its own key could tell whose query each one is. Clients therefore
//! use only the first key of this copy. That protects them only if the target cannot change the
//! copy at will, so a copy has a minimum age, and early changes are rate limited.

mod copy;

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http::uri::PathAndQuery;
use odoh::{ConfigList, Suite};
use odoh_merge::{Limits, Merger};
use odoh_transport::client::{Client, ConnectedTo, Fetch, FetchError};
use odoh_transport::server::{Response, cacheable, response};
use odoh_transport::{Authority, Url, max_age};
use parking_lot::RwLock;
use tokio::time::Instant;

use crate::error::RelayError;
use crate::proxy_status;
pub(crate) use copy::KeyCopySettings;
use copy::{KeyCopy, Original};

/// The URL paths at which a target publishes a key list.
pub(crate) const KEY_LIST_URL_PATHS: [&str; 2] =
    [odoh::WELL_KNOWN_CONFIGS_PATH, odoh::ALL_CONFIGS_PATH];

/// The most copies that are kept. It has room for both key lists of several times as many targets as
/// there are in public.
const MAX_COPIES: usize = 1_024;
/// The limit on a key list's size. Three keys of every suite, post-quantum ones included, take 9 KiB.
const MAX_LIST_BYTES: usize = 16 << 10;
/// The time that a target has to send its key list, which it can serve without resolving anything.
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
/// The time by which a request for a tunnel may overtake the request for its copy.
const REORDERING_TIME: Duration = Duration::from_millis(50);

/// The limits on concurrent fetches. When 256 are running, a new one evicts one that is a second old,
/// so slow targets cannot shut out the others. The server's limits already bound the waiters.
const FETCH_LIMITS: Limits = Limits::running(256, Duration::from_secs(1));

/// What a target answered when it was asked for its key list.
#[derive(Clone)]
enum Fetched<T = Arc<KeyCopy>> {
    List(T),
    /// A status other than 200, which is passed on to the client.
    Status(StatusCode),
}

/// The table of key copies, by the URL of the original.
pub(crate) struct KeyCopies {
    copies: RwLock<HashMap<Url, Arc<KeyCopy>>>,
    /// Concurrent requests share one fetch, so they cannot be given different lists.
    fetches: Merger<Url, Result<Fetched, RelayError>>,
}

impl KeyCopies {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self { copies: RwLock::default(), fetches: Merger::new(FETCH_LIMITS) })
    }

    fn get(&self, url: &Url) -> Option<Arc<KeyCopy>> {
        self.copies.read().get(url).cloned()
    }

    /// Stores a copy. If the table is full, the oldest copy is evicted.
    ///
    /// Fails rather than evict a copy younger than `min_age`. Otherwise a target could flush its own
    /// copy by asking the relay for many others.
    fn insert(&self, url: Url, copy: Arc<KeyCopy>, min_age: Duration) -> Result<(), RelayError> {
        let mut copies = self.copies.write();
        if copies.len() >= MAX_COPIES && !copies.contains_key(&url) {
            let evicted = match copies.iter().min_by_key(|(_, copy)| copy.fetched) {
                Some((url, oldest)) if oldest.fetched.elapsed() >= min_age => url.clone(),
                _ => return Err(FetchError::Busy.into()),
            };
            copies.remove(&evicted);
        }
        copies.insert(url, copy);
        Ok(())
    }

    fn get_at(&self, target: &Authority, path: &'static str) -> Option<Arc<KeyCopy>> {
        self.get(&Url { authority: target.clone(), path: PathAndQuery::from_static(path) })
    }

    /// Returns the copies of a target's key lists, including expired ones.
    fn copies_of(&self, target: &Authority) -> impl Iterator<Item = Arc<KeyCopy>> {
        KEY_LIST_URL_PATHS.into_iter().filter_map(|path| self.get_at(target, path))
    }

    /// Returns whether `key_id` names the key that a client would get from this relay now.
    pub(crate) fn is_first_key(&self, target: &Authority, key_id: &[u8]) -> bool {
        KEY_LIST_URL_PATHS.into_iter().any(|path| {
            // Clients read the default suite's key from one list, and all others from the other.
            // Otherwise a target could have two first keys of one suite.
            let is_for_default_suite = path == odoh::WELL_KNOWN_CONFIGS_PATH;
            self.get_at(target, path).is_some_and(|copy| {
                let key = copy.first_keys().find(|key| key.key_id() == key_id);
                copy.is_fresh()
                    && key.is_some_and(|key| {
                        (key.suite() == Suite::default()) == is_for_default_suite
                    })
            })
        })
    }

    /// Records that `target` answered 401 or 400 to a query for `key_id`.
    pub(crate) fn note_rejected_key(&self, target: &Authority, key_id: &[u8]) {
        self.copies_of(target).for_each(|copy| copy.note_rejected_key(key_id));
    }

    /// Records that a client did not find the copy's first key in the target's own list at `url`.
    pub(crate) fn note_dispute(&self, url: &Url) {
        if let Some(copy) = self.get(url) {
            copy.note_dispute();
        }
    }

    /// Returns the address that has proved to be `target`, by serving its key list over TLS.
    pub(crate) fn verified_address(&self, target: &Authority) -> Option<SocketAddr> {
        // A client reads the copy and then opens its tunnel. The grace period covers a copy that
        // expires in between.
        self.copies_of(target)
            .filter(|copy| copy.expires + FETCH_TIMEOUT > Instant::now())
            .max_by_key(|copy| copy.expires)
            .map(|copy| copy.address())
    }

    /// Waits for a target's copy, if it has none and one is being fetched.
    ///
    /// A client asks for the copy and the tunnel at once, and either request may be handled first.
    pub(crate) async fn wait_for_first_copy(&self, target: &Authority) {
        for pause in [Duration::ZERO, REORDERING_TIME] {
            if self.verified_address(target).is_some() {
                return;
            }
            tokio::time::sleep(pause).await;
            for path in KEY_LIST_URL_PATHS {
                let url = Url { authority: target.clone(), path: PathAndQuery::from_static(path) };
                self.fetches.until_done(&url).await;
            }
        }
    }

    /// Makes the next request for a copy check the target's address, because connecting to the
    /// [`verified_address`](Self::verified_address) has failed.
    pub(crate) fn schedule_address_check(&self, target: &Authority) {
        self.copies_of(target).for_each(|copy| copy.schedule_address_check());
    }

    /// Returns a response with the copy of the key list at `url`, fetching the list first if needed.
    pub(crate) async fn serve(
        self: &Arc<Self>,
        url: Url,
        client: &Arc<Client>,
        settings: KeyCopySettings,
    ) -> Result<Response, RelayError> {
        let fetched = match self.get(&url) {
            Some(copy) if copy.is_fresh() && !copy.is_in_doubt() && !copy.needs_address_check() => {
                Fetched::List(copy)
            }
            _ => {
                let refresh = self.clone().refresh(url.clone(), client.clone(), settings);
                let mut ticket =
                    self.fetches.join(url, || refresh).map_err(|_| FetchError::Busy)?;
                ticket.wait().await.map_err(|_| FetchError::Busy)??
            }
        };
        let mut response = match fetched {
            Fetched::Status(status) => response(status, None, Bytes::new()),
            Fetched::List(copy) => {
                let seconds_left = copy.expires.saturating_duration_since(Instant::now()).as_secs();
                let media_type = Some("application/octet-stream");
                cacheable(response(StatusCode::OK, media_type, copy.body.clone()), seconds_left)
            }
        };
        proxy_status::set_received(&mut response);
        Ok(response)
    }

    /// Fetches the list at `url` if that is due, and returns the copy that is then in force.
    async fn refresh(
        self: Arc<Self>,
        url: Url,
        client: Arc<Client>,
        settings: KeyCopySettings,
    ) -> Result<Fetched, RelayError> {
        let old = self.get(&url);
        let original = match &old {
            Some(old) if old.is_fresh() => {
                if !old.start_early_fetch() {
                    return Ok(Fetched::List(old.clone()));
                }
                match fetch_original(&url, &client).await {
                    Ok(Fetched::List(original)) if old.is_replaced_by(&original) => original,
                    // After a failed early fetch too, the old copy stays in use until it expires.
                    _ => return Ok(Fetched::List(old.clone())),
                }
            }
            _ => match fetch_original(&url, &client).await? {
                Fetched::List(original) => original,
                Fetched::Status(status) => return Ok(Fetched::Status(status)),
            },
        };
        let new = Arc::new(KeyCopy::new(original, old.as_deref(), settings));
        self.insert(url, new.clone(), settings.min_age.0)?;
        Ok(Fetched::List(new))
    }
}

/// Fetches the key list at `url` from the target.
async fn fetch_original(url: &Url, client: &Client) -> Result<Fetched<Original>, RelayError> {
    let mut fetch = Fetch::get(url.clone());
    fetch.max_response = MAX_LIST_BYTES;
    fetch.timeout = FETCH_TIMEOUT;
    let (head, body) = client.fetch(&fetch).await?.into_parts();
    if head.status != StatusCode::OK {
        return Ok(Fetched::Status(head.status));
    }
    let list = ConfigList::decode(&body).map_err(|_| RelayError::NotAKeyList)?;
    if list.configs().is_empty() {
        return Err(RelayError::NotAKeyList);
    }
    let &ConnectedTo(address) = head.extensions.get().ok_or(RelayError::NotAKeyList)?;
    Ok(Fetched::List(Original { body, list, max_age: max_age(&head.headers), address }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_full_table_evicts_no_copy_before_its_minimum_age() {
        let table = KeyCopies::new();
        let min_age = Duration::from_secs(600);
        let insert = |number: usize| {
            let original = Original {
                body: Bytes::new(),
                list: ConfigList::default(),
                max_age: Some(10 * min_age),
                address: SocketAddr::from(([192, 0, 2, 1], 443)),
            };
            let copy = KeyCopy::new(original, None, KeyCopySettings::default());
            let url = format!("https://t{number}.example").parse().unwrap();
            table.insert(url, copy.into(), min_age).is_ok()
        };
        assert!((0..MAX_COPIES).all(insert));
        assert!(insert(0), "replacing a copy needs no room");
        assert!(!insert(MAX_COPIES));
        tokio::time::advance(min_age).await;
        assert!(insert(MAX_COPIES));
        assert_eq!(table.copies.read().len(), MAX_COPIES);
    }
}
