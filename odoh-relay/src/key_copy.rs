//! One shared copy of each target's key list, which every client of the relay sees.
//!
//! A target that gave each client its own key could tell whose query each one is. Clients therefore
//! use only a key that is also in this copy. That protects them only if the target cannot change the
//! copy at will, so a copy has a minimum age, and early refreshes are rate limited.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use odoh::ConfigList;
use odoh_formats::Period;
use odoh_merge::{Limits, Merger};
use odoh_transport::client::{Client, ConnectedTo, Fetch, FetchError};
use odoh_transport::rate::{Bucket, Rate};
use odoh_transport::server::{Response, cacheable, response};
use odoh_transport::{Authority, Url, max_age};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::time::Instant;

use crate::error::RelayError;
use crate::proxy_status;

/// The URL paths at which a target publishes a key list.
pub(crate) const KEY_LIST_URL_PATHS: [&str; 2] =
    [odoh::WELL_KNOWN_CONFIGS_PATH, odoh::ALL_CONFIGS_PATH];

/// The most copies that are kept. It has room for both key lists of several times as many targets as
/// there are in public.
const MAX_COPIES: usize = 1_024;
/// The limit on a key list's size. Three keys of every suite, post-quantum ones included, take 9 KiB.
const MAX_LIST_BYTES: usize = 16 << 10;
/// The longest `max-age` that is honoured. RFC 9230 §5 recommends that keys rotate daily.
const MAX_AGE: Duration = Duration::from_secs(86_400);
/// How long a target's address goes unchecked. It is far shorter than a copy's life, so that tunnels
/// soon follow a target that moves.
const ADDRESS_CHECK_INTERVAL: Duration = Duration::from_secs(60);
/// The time that a target has to send its key list, which it can serve without resolving anything.
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);

/// The limits on concurrent fetches. When 256 are running, a new one evicts one that is a second old,
/// so slow targets cannot shut out the others. The server's limits already bound the waiters.
const FETCH_LIMITS: Limits = Limits::running(256, Duration::from_secs(1));

/// The `[key_copy]` section.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct KeyCopySettings {
    /// The least time for which a copy is kept, even if the target's `max-age` is shorter.
    min_age: Period,
    /// How many early refreshes may happen in a row. An early refresh replaces a copy before it
    /// expires, because the target has answered 401 to one of its keys.
    refresh_burst: NonZeroU32,
    /// The time that it takes to regain one early refresh.
    refresh_every: Period,
}

impl Default for KeyCopySettings {
    fn default() -> Self {
        Self {
            min_age: Period::seconds(600),
            refresh_burst: const { NonZeroU32::new(3).expect("not zero") },
            refresh_every: Period::seconds(180),
        }
    }
}

/// The relay's copy of one key list.
struct KeyCopy {
    /// The list exactly as the target sent it.
    body: Bytes,
    list: ConfigList,
    origin: Mutex<Origin>,
    fetched: Instant,
    expires: Instant,
    /// Whether the target has answered 401 to one of the keys in `list`.
    has_rejected_key: AtomicBool,
    /// The budget for early refreshes. Each copy inherits it from the one that it replaces, so a
    /// refresh does not refill it.
    early_refreshes: Arc<Bucket>,
}

/// The address that last served a key list, to which tunnels lead.
#[derive(Clone, Copy)]
struct Origin {
    address: SocketAddr,
    /// From this time on, a request for the copy first checks whether the target has moved.
    next_check: Instant,
}

impl KeyCopy {
    fn is_fresh(&self) -> bool {
        self.expires > Instant::now()
    }

    fn needs_address_check(&self) -> bool {
        self.origin.lock().next_check <= Instant::now()
    }

    /// Returns whether the copy can be served without contacting the target.
    fn is_ready(&self) -> bool {
        self.is_fresh() && !self.needs_address_check() && !self.has_rejected_key.load(Relaxed)
    }

    /// Uses up one early refresh, if the target has rejected a key and the budget allows it.
    fn take_early_refresh(&self) -> bool {
        self.has_rejected_key.load(Relaxed) && self.early_refreshes.take()
    }
}

/// What a target answered when it was asked for its key list.
#[derive(Clone)]
enum Fetched {
    List(Arc<KeyCopy>),
    /// A status other than 200, which is passed on to the client.
    Status(StatusCode),
}

/// The table of key copies, by the URL of the original.
pub(crate) struct KeyCopies {
    copies: Mutex<HashMap<Url, Arc<KeyCopy>>>,
    /// Concurrent requests share one fetch, so they cannot be given different lists.
    fetches: Merger<Url, Result<Fetched, RelayError>>,
}

impl KeyCopies {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self { copies: Mutex::default(), fetches: Merger::new(FETCH_LIMITS) })
    }

    fn get(&self, url: &Url) -> Option<Arc<KeyCopy>> {
        self.copies.lock().get(url).cloned()
    }

    /// Stores a copy. If the table is full, the oldest copy is evicted.
    ///
    /// Fails rather than evict a copy younger than `min_age`. Otherwise a target could flush its own
    /// copy by asking the relay for many others.
    fn insert(&self, url: Url, copy: Arc<KeyCopy>, min_age: Duration) -> Result<(), RelayError> {
        let mut copies = self.copies.lock();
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

    /// Returns the copies of a target's key lists, including expired ones.
    fn copies_of(&self, target: &Authority) -> impl Iterator<Item = Arc<KeyCopy>> {
        KEY_LIST_URL_PATHS
            .into_iter()
            .filter_map(|path| self.get(&Url::new(target.clone(), path).ok()?))
    }

    /// Records that `target` answered 401 to a query for `key_id`.
    ///
    /// Only a copy that holds the key becomes due for an early refresh. The rejection of any other
    /// key says nothing about the copy.
    pub(crate) fn note_rejected_key(&self, target: &Authority, key_id: &[u8]) {
        for copy in self.copies_of(target) {
            if copy.list.configs().iter().any(|config| config.key_id() == key_id) {
                copy.has_rejected_key.store(true, Relaxed);
            }
        }
    }

    /// Returns the address that has proved to be `target`, by serving its key list over TLS.
    pub(crate) fn verified_address(&self, target: &Authority) -> Option<SocketAddr> {
        // A client reads the copy and then opens its tunnel. The grace period covers a copy that
        // expires in between.
        self.copies_of(target)
            .filter(|copy| copy.expires + FETCH_TIMEOUT > Instant::now())
            .max_by_key(|copy| copy.expires)
            .map(|copy| copy.origin.lock().address)
    }

    /// Makes the next request for a copy check the target's address, because connecting to the
    /// [`verified_address`](Self::verified_address) has failed.
    pub(crate) fn schedule_address_check(&self, target: &Authority) {
        for copy in self.copies_of(target) {
            copy.origin.lock().next_check = Instant::now();
        }
    }

    /// Returns a response with the copy of the key list at `url`, fetching the list first if needed.
    pub(crate) async fn serve(
        self: &Arc<Self>,
        url: Url,
        client: &Arc<Client>,
        settings: KeyCopySettings,
    ) -> Result<Response, RelayError> {
        let fetched = match self.get(&url) {
            Some(copy) if copy.is_ready() => Fetched::List(copy),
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

    /// Replaces the copy for `url` if it is missing, has expired or may be refreshed early. Otherwise
    /// only the target's address is brought up to date.
    async fn refresh(
        self: Arc<Self>,
        url: Url,
        client: Arc<Client>,
        settings: KeyCopySettings,
    ) -> Result<Fetched, RelayError> {
        let old = self.get(&url);
        if let Some(old) = &old
            && old.is_fresh()
            && !old.take_early_refresh()
        {
            if old.needs_address_check() {
                check_address(old, &url, &client, settings).await;
            }
            return Ok(Fetched::List(old.clone()));
        }
        match fetch_copy(&url, &client, settings, old.as_deref()).await {
            Ok(Fetched::List(new)) => {
                self.insert(url, new.clone(), settings.min_age.0)?;
                Ok(Fetched::List(new))
            }
            failure => match old {
                // After a failed early refresh, the old copy stays in use until it expires.
                Some(old) if old.is_fresh() => Ok(Fetched::List(old)),
                _ => failure,
            },
        }
    }
}

/// Fetches the key list again, only to learn which address serves it now. The new list is ignored,
/// because the copy must not change yet.
async fn check_address(copy: &KeyCopy, url: &Url, client: &Client, settings: KeyCopySettings) {
    // Set first, so that other requests do not wait for this check, and a failed one is not repeated
    // at once.
    copy.origin.lock().next_check = Instant::now() + ADDRESS_CHECK_INTERVAL;
    if let Ok(Fetched::List(new)) = fetch_copy(url, client, settings, None).await {
        *copy.origin.lock() = *new.origin.lock();
    }
}

/// Fetches the key list at `url`, and makes a copy that inherits the refresh budget of `old`.
async fn fetch_copy(
    url: &Url,
    client: &Client,
    settings: KeyCopySettings,
    old: Option<&KeyCopy>,
) -> Result<Fetched, RelayError> {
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
    // Not `clamp`, which would panic if `min_age` were set above `MAX_AGE`.
    let lifetime = max_age(&head.headers).unwrap_or_default().min(MAX_AGE).max(settings.min_age.0);
    let early_refreshes = match old {
        Some(old) => old.early_refreshes.clone(),
        None => {
            let rate = Rate { burst: settings.refresh_burst, every: settings.refresh_every.0 };
            Arc::new(Bucket::new(rate))
        }
    };
    let now = Instant::now();
    Ok(Fetched::List(Arc::new(KeyCopy {
        body,
        list,
        origin: Mutex::new(Origin { address, next_check: now + ADDRESS_CHECK_INTERVAL }),
        fetched: now,
        expires: now + lifetime,
        has_rejected_key: false.into(),
        early_refreshes,
    })))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_full_table_evicts_no_copy_before_its_minimum_age() {
        let table = KeyCopies::new();
        let min_age = Duration::from_secs(600);
        let insert = |number: usize| {
            let now = Instant::now();
            let address = SocketAddr::from(([192, 0, 2, 1], 443));
            let copy = KeyCopy {
                body: Bytes::new(),
                list: ConfigList::default(),
                origin: Mutex::new(Origin { address, next_check: now }),
                fetched: now,
                expires: now + MAX_AGE,
                has_rejected_key: false.into(),
                early_refreshes: Bucket::new(Rate { burst: NonZeroU32::MIN, every: min_age })
                    .into(),
            };
            let url = format!("https://t{number}.example").parse().unwrap();
            table.insert(url, copy.into(), min_age).is_ok()
        };
        assert!((0..MAX_COPIES).all(insert));
        assert!(insert(0), "replacing a copy needs no room");
        assert!(!insert(MAX_COPIES));
        tokio::time::advance(min_age).await;
        assert!(insert(MAX_COPIES));
        assert_eq!(table.copies.lock().len(), MAX_COPIES);
    }
}
