//! One shared copy of each target's key list, which every client of the relay sees.
//!
//! A target that gave each client its own key could tell whose query each one is. Clients therefore
//! use only the first key of this copy. That protects them only if the target cannot change the
//! copy at will, so a copy has a minimum age, and early changes are rate limited.

mod copy;
mod table;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http::uri::PathAndQuery;
use odoh::{ConfigList, Suite};
use odoh_fair::Holder;
use odoh_merge::{Limits, Merger};
use odoh_transport::client::{ConnectedTo, Fetch, FetchError};
use odoh_transport::server::{Response, cacheable, response};
use odoh_transport::{Authority, Url, max_age};
use parking_lot::RwLock;
use tokio::time::Instant;

use crate::error::RelayError;
use crate::next_hop::HopMonitor;
use crate::proxy_status;
use crate::settings::RelaySettings;
use copy::{KeyCopy, Original};
use table::Table;

/// The URL paths at which a target publishes a key list.
pub(crate) const KEY_LIST_URL_PATHS: [&str; 2] =
    [odoh::WELL_KNOWN_CONFIGS_PATH, odoh::ALL_CONFIGS_PATH];

/// The limit on a key list's size. Three keys of every suite, post-quantum ones included, take 9 KiB.
const MAX_LIST_BYTES: usize = 16 << 10;
/// The time that a target has to send its key list, which it can serve without resolving anything.
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
/// The time by which a request for a tunnel may overtake the request for its copy.
const REORDERING_TIME: Duration = Duration::from_millis(50);

/// The limits on concurrent fetches. When 256 are running, the source that has the most gives way,
/// or else a fetch that is a second old. The server's limits already bound the waiters.
const FETCH_LIMITS: Limits = Limits::running(256, Duration::from_secs(1));

/// What a target answered when it was asked for its key list.
#[derive(Clone)]
enum Fetched {
    List(Arc<KeyCopy>),
    /// A list for which the user who started the fetch has no room. Others who have waited may.
    Unstored(Arc<KeyCopy>),
    /// A status other than 200, which is passed on to the client.
    Status(StatusCode),
}

/// The key copies, and the fetches that keep them current.
pub(crate) struct KeyCopies {
    copies: RwLock<Table>,
    hops: Arc<HopMonitor>,
    /// Concurrent requests share one fetch, so they cannot be given different lists.
    fetches: Merger<Url, Result<Fetched, RelayError>>,
}

impl KeyCopies {
    pub(crate) fn new(hops: Arc<HopMonitor>) -> Arc<Self> {
        Arc::new(Self { copies: RwLock::default(), hops, fetches: Merger::new(FETCH_LIMITS) })
    }

    fn get(&self, url: &Url) -> Option<Arc<KeyCopy>> {
        self.copies.read().get(url)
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
        holder: Holder,
        settings: &Arc<RelaySettings>,
    ) -> Result<Response, RelayError> {
        let fetched = match self.get(&url) {
            Some(copy) if copy.is_fresh() && !copy.is_in_doubt() && !copy.needs_address_check() => {
                Fetched::List(copy)
            }
            _ => {
                let refresh = self.clone().refresh(url.clone(), holder, settings.clone());
                let mut ticket = self
                    .fetches
                    .join_for(holder, url.clone(), || refresh)
                    .map_err(|_| FetchError::Busy)?;
                ticket.wait().await.map_err(|_| FetchError::Busy)??
            }
        };
        let mut response = match fetched {
            Fetched::Status(status) => response(status, None, Bytes::new()),
            Fetched::List(copy) => response_with(&copy),
            Fetched::Unstored(copy) => {
                let mut copies = self.copies.write();
                // Every client must see the same list, so one that is stored by now wins.
                let copy = copies.get(&url).unwrap_or(copy);
                copies.insert(url, copy.clone(), holder.site(), settings.key_copy.min_age.0)?;
                response_with(&copy)
            }
        };
        proxy_status::set_received(&mut response);
        Ok(response)
    }

    /// Fetches the list at `url` if that is due, and returns the copy that is then in force.
    async fn refresh(
        self: Arc<Self>,
        url: Url,
        holder: Holder,
        settings: Arc<RelaySettings>,
    ) -> Result<Fetched, RelayError> {
        let old = self.get(&url);
        let original = match &old {
            Some(old) if old.is_fresh() => {
                if !old.start_early_fetch() {
                    return Ok(Fetched::List(old.clone()));
                }
                match self.fetch_original(&url, holder, &settings).await {
                    Ok(Ok(original)) if old.is_replaced_by(&original) => original,
                    // After a failed early fetch too, the old copy stays in use until it expires.
                    _ => return Ok(Fetched::List(old.clone())),
                }
            }
            _ => match self.fetch_original(&url, holder, &settings).await? {
                Ok(original) => original,
                Err(status) => return Ok(Fetched::Status(status)),
            },
        };
        let new = Arc::new(KeyCopy::new(original, old.as_deref(), settings.key_copy));
        let min_age = settings.key_copy.min_age.0;
        Ok(match self.copies.write().insert(url, new.clone(), holder.site(), min_age) {
            Ok(()) => Fetched::List(new),
            Err(_) => Fetched::Unstored(new),
        })
    }

    /// Fetches the key list at `url` from the target. The inner error is a status other than 200.
    async fn fetch_original(
        &self,
        url: &Url,
        holder: Holder,
        settings: &RelaySettings,
    ) -> Result<Result<Original, StatusCode>, RelayError> {
        let mut fetch = Fetch::get(url.clone());
        fetch.max_response = MAX_LIST_BYTES;
        fetch.timeout = FETCH_TIMEOUT;
        fetch.holder = holder;
        let check = |body: &[u8]| decode_list(body).map(drop);
        let (head, body) = self.hops.fetch(settings, &fetch, check).await?.into_parts();
        if head.status != StatusCode::OK {
            return Ok(Err(head.status));
        }
        let list = decode_list(&body)?;
        let &ConnectedTo(address) = head.extensions.get().ok_or(RelayError::NotAKeyList)?;
        Ok(Ok(Original { body, list, max_age: max_age(&head.headers), address }))
    }
}

fn response_with(copy: &KeyCopy) -> Response {
    let seconds_left = copy.expires.saturating_duration_since(Instant::now()).as_secs();
    let media_type = Some("application/octet-stream");
    cacheable(response(StatusCode::OK, media_type, copy.body.clone()), seconds_left)
}

fn decode_list(body: &[u8]) -> Result<ConfigList, RelayError> {
    let list = ConfigList::decode(body).ok().filter(|list| !list.configs().is_empty());
    list.ok_or(RelayError::NotAKeyList)
}
