//! One copy of each target's key list, the same for every client.
//!
//! A target that could hand each client its own key would know whose each query is. Clients use
//! only a key that is also in this copy, so the copy must not change at the target's whim.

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

use crate::error::{self, Fault};

pub(crate) const KEY_PATHS: [&str; 2] = [odoh::WELL_KNOWN_CONFIGS_PATH, odoh::ALL_CONFIGS_PATH];

/// Two paths for several times as many targets as there are in public.
const MAX_COPIES: usize = 1_024;
/// Three keys of every suite, post-quantum ones included, take 9 KiB.
const MAX_LIST_BYTES: usize = 16 << 10;
/// RFC 9230 §5 has keys rotate daily.
const MAX_AGE: Duration = Duration::from_secs(86_400);
/// For how long tunnels go to the address that a list came from, before it is checked again.
const SOURCE_AGE: Duration = Duration::from_secs(60);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);

/// Waiters are requests, which the server bounds. A slow target gives way to others.
const FETCHES: Limits = Limits::running(256, Duration::from_secs(1));

/// `[key_copy]`
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct CopySettings {
    /// A copy is kept this long, even if the target's `max-age` is shorter.
    min_age: Period,
    /// Early refreshes, after the target has answered 401: so many at once, then one per interval.
    refresh_burst: NonZeroU32,
    refresh_every: Period,
}

impl Default for CopySettings {
    fn default() -> Self {
        let refresh_burst = NonZeroU32::MIN.saturating_add(2);
        Self { min_age: Period::seconds(600), refresh_burst, refresh_every: Period::seconds(180) }
    }
}

struct Copy {
    body: Bytes,
    list: ConfigList,
    /// Where a key list last came from, and until when that is taken on trust.
    source: Mutex<(SocketAddr, Instant)>,
    fetched: Instant,
    expires: Instant,
    /// The target has rejected one of these keys.
    disowned: AtomicBool,
    /// Handed on from each copy to the next.
    early_refreshes: Arc<Bucket>,
}

impl Copy {
    fn is_current(&self) -> bool {
        self.expires > Instant::now()
    }

    fn knows_source(&self) -> bool {
        self.source.lock().1 > Instant::now()
    }
}

/// If the target gave no list, its status.
type Fetched = Result<Result<Arc<Copy>, StatusCode>, Fault>;

pub(crate) struct KeyCopies {
    copies: Mutex<HashMap<Url, Arc<Copy>>>,
    fetches: Merger<Url, Fetched>,
}

impl KeyCopies {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self { copies: Mutex::default(), fetches: Merger::new(FETCHES) })
    }

    fn get(&self, url: &Url) -> Option<Arc<Copy>> {
        self.copies.lock().get(url).cloned()
    }

    /// No copy younger than `min_age` makes room, or a target could flush its own by asking for others.
    fn keep(&self, url: Url, copy: Arc<Copy>, min_age: Duration) -> Result<Arc<Copy>, Fault> {
        let mut copies = self.copies.lock();
        if copies.len() >= MAX_COPIES && !copies.contains_key(&url) {
            let oldest = copies.iter().min_by_key(|(_, copy)| copy.fetched);
            let oldest = oldest
                .filter(|(_, copy)| copy.fetched.elapsed() >= min_age)
                .ok_or(FetchError::Busy)?;
            let oldest = oldest.0.clone();
            copies.remove(&oldest);
        }
        copies.insert(url, copy.clone());
        Ok(copy)
    }

    fn of(&self, target: &Authority) -> impl Iterator<Item = Arc<Copy>> {
        KEY_PATHS.into_iter().filter_map(|path| self.get(&Url::new(target.clone(), path).ok()?))
    }

    /// Takes note of a 401. One for a key that is not in the copy says nothing about the copy.
    pub(crate) fn disown(&self, target: &Authority, key_id: &[u8]) {
        let has_key =
            |copy: &Arc<Copy>| copy.list.configs().iter().any(|config| config.key_id() == key_id);
        self.of(target).filter(has_key).for_each(|copy| copy.disowned.store(true, Relaxed));
    }

    /// The address that has shown itself to be this target, by serving its key list.
    pub(crate) fn source(&self, target: &Authority) -> Option<SocketAddr> {
        let is_current = |copy: &Arc<Copy>| copy.expires + FETCH_TIMEOUT > Instant::now();
        self.of(target)
            .filter(is_current)
            .max_by_key(|copy| copy.expires)
            .map(|copy| copy.source.lock().0)
    }

    /// Takes note that nothing answers at [`source`](Self::source) any more.
    pub(crate) fn doubt_source(&self, target: &Authority) {
        self.of(target).for_each(|copy| copy.source.lock().1 = Instant::now());
    }

    pub(crate) async fn serve(
        self: &Arc<Self>,
        url: Url,
        client: &Arc<Client>,
        settings: CopySettings,
    ) -> Result<Response, Fault> {
        let is_good = |copy: &Arc<Copy>| {
            copy.is_current() && copy.knows_source() && !copy.disowned.load(Relaxed)
        };
        let fetched = match self.get(&url).filter(is_good) {
            Some(copy) => Ok(copy),
            None => {
                let renew = self.clone().renew(url.clone(), client.clone(), settings);
                let mut ticket = self.fetches.join(url, || renew).map_err(|_| FetchError::Busy)?;
                ticket.wait().await.map_err(|_| FetchError::Busy)??
            }
        };
        let mut response = match fetched {
            Err(status) => response(status, None, Bytes::new()),
            Ok(copy) => {
                let left = copy.expires.saturating_duration_since(Instant::now()).as_secs();
                let media_type = Some("application/octet-stream");
                cacheable(response(StatusCode::OK, media_type, copy.body.clone()), left)
            }
        };
        error::mark_received(&mut response);
        Ok(response)
    }

    async fn renew(
        self: Arc<Self>,
        url: Url,
        client: Arc<Client>,
        settings: CopySettings,
    ) -> Fetched {
        let old = self.get(&url);
        let stays = |old: &Arc<Copy>| {
            old.is_current() && !(old.disowned.load(Relaxed) && old.early_refreshes.take())
        };
        let Some(kept) = old.clone().filter(stays) else {
            return match (Self::fetch(&url, &client, settings, old.clone()).await, old) {
                (Ok(Ok(fresh)), _) => self.keep(url, fresh, settings.min_age.0).map(Ok),
                (_, Some(old)) if old.is_current() => Ok(Ok(old)),
                (failure, _) => failure,
            };
        };
        // The target may have moved. What it lists now is not looked at.
        if !kept.knows_source() {
            kept.source.lock().1 = Instant::now() + SOURCE_AGE;
            if let Ok(Ok(fresh)) = Self::fetch(&url, &client, settings, None).await {
                *kept.source.lock() = *fresh.source.lock();
            }
        }
        Ok(Ok(kept))
    }

    async fn fetch(
        url: &Url,
        client: &Client,
        settings: CopySettings,
        old: Option<Arc<Copy>>,
    ) -> Fetched {
        let mut fetch = Fetch::get(url.clone());
        (fetch.max_response, fetch.timeout) = (MAX_LIST_BYTES, FETCH_TIMEOUT);
        let (head, body) = client.fetch(&fetch).await?.into_parts();
        if head.status != StatusCode::OK {
            return Ok(Err(head.status));
        }
        let list = ConfigList::decode(&body).ok().filter(|list| !list.configs().is_empty());
        let (list, &ConnectedTo(source)) =
            list.zip(head.extensions.get()).ok_or(Fault::NotAKeyList)?;
        let age = max_age(&head.headers).unwrap_or_default().min(MAX_AGE).max(settings.min_age.0);
        let rate = Rate { burst: settings.refresh_burst, every: settings.refresh_every.0 };
        let early_refreshes =
            old.map_or_else(|| Bucket::new(rate).into(), |old| old.early_refreshes.clone());
        let (fetched, expires) = (Instant::now(), Instant::now() + age);
        let source = Mutex::new((source, Instant::now() + SOURCE_AGE));
        Ok(Ok(Arc::new(Copy {
            body,
            list,
            source,
            fetched,
            expires,
            disowned: false.into(),
            early_refreshes,
        })))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_full_table_gives_up_no_copy_before_its_least_age() {
        let (copies, min_age) = (KeyCopies::new(), Duration::from_secs(600));
        let keep = |number: usize| {
            let (now, rate) = (Instant::now(), Rate { burst: NonZeroU32::MIN, every: min_age });
            let copy = Copy {
                body: Bytes::new(),
                list: ConfigList::default(),
                source: Mutex::new((([192, 0, 2, 1], 443).into(), now)),
                fetched: now,
                expires: now + MAX_AGE,
                disowned: false.into(),
                early_refreshes: Bucket::new(rate).into(),
            };
            copies
                .keep(format!("https://t{number}.example").parse().unwrap(), copy.into(), min_age)
                .is_ok()
        };
        assert!((0..MAX_COPIES).all(keep) && keep(0) && !keep(MAX_COPIES));
        tokio::time::advance(min_age).await;
        assert!(keep(MAX_COPIES) && copies.copies.lock().len() == MAX_COPIES);
    }
}
