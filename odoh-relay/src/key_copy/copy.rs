//! The relay's copy of one key list, and the rules for replacing it early.

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use odoh::{Config, ConfigList, Suite};
use odoh_transport::rate::{Bucket, Rate};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::settings::KeyCopySettings;

/// How long a target's address goes unchecked. It is far shorter than a copy's life, so that tunnels
/// soon follow a target that moves.
const ADDRESS_CHECK_INTERVAL: Duration = Duration::from_secs(60);
/// The longest `max-age` that is honoured. RFC 9230 §5 recommends that keys rotate daily.
const MAX_AGE: Duration = Duration::from_secs(86_400);
/// How often a list is fetched early, whether or not it turns out to have changed. Anyone can cause
/// such a fetch with a garbled query, so this only protects the target from the load.
const EARLY_FETCH_RATE: Rate =
    Rate { burst: NonZeroU32::new(10).expect("not zero"), every: Duration::from_millis(500) };

/// A key list as a target has just served it.
pub(super) struct Original {
    pub(super) body: Bytes,
    pub(super) list: ConfigList,
    pub(super) max_age: Option<Duration>,
    pub(super) address: SocketAddr,
}

/// The relay's copy of one key list.
pub(super) struct KeyCopy {
    /// The list exactly as the target sent it.
    pub(super) body: Bytes,
    list: ConfigList,
    origin: Mutex<Origin>,
    pub(super) fetched: Instant,
    pub(super) expires: Instant,
    /// Whether the target has rejected one of the keys in `list`.
    has_rejected_key: AtomicBool,
    /// Whether a client has reported that the target no longer lists the first key.
    is_disputed: AtomicBool,
    /// Each copy inherits the limits of the one that it replaces, so a change does not refill them.
    limits: Arc<EarlyLimits>,
}

struct EarlyLimits {
    fetches: Bucket,
    changes: Bucket,
}

/// The address that last served a key list, to which tunnels lead.
#[derive(Clone, Copy)]
struct Origin {
    address: SocketAddr,
    /// From this time on, a request for the copy first checks whether the target has moved.
    next_check: Instant,
}

impl KeyCopy {
    /// Makes a copy that takes the place of `old`, if there is one.
    pub(super) fn new(original: Original, old: Option<&Self>, settings: KeyCopySettings) -> Self {
        // Not `clamp`, which would panic if `min_age` were set above `MAX_AGE`.
        let lifetime = original.max_age.unwrap_or_default().min(MAX_AGE).max(settings.min_age.0);
        let new_limits = || {
            let changes = Rate { burst: settings.refresh_burst, every: settings.refresh_every.0 };
            EarlyLimits { fetches: Bucket::new(EARLY_FETCH_RATE), changes: Bucket::new(changes) }
        };
        let now = Instant::now();
        let next_check = now + ADDRESS_CHECK_INTERVAL;
        Self {
            body: original.body,
            list: original.list,
            origin: Mutex::new(Origin { address: original.address, next_check }),
            fetched: now,
            expires: now + lifetime,
            has_rejected_key: false.into(),
            is_disputed: false.into(),
            limits: old.map_or_else(|| new_limits().into(), |old| old.limits.clone()),
        }
    }

    pub(super) fn is_fresh(&self) -> bool {
        self.expires > Instant::now()
    }

    /// Returns the first key of each suite: the keys that clients use.
    pub(super) fn first_keys(&self) -> impl Iterator<Item = &Config> {
        Suite::ALL.iter().filter_map(|suite| self.list.first_of(*suite))
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.origin.lock().address
    }

    pub(super) fn schedule_address_check(&self) {
        self.origin.lock().next_check = Instant::now();
    }

    /// Records that the target rejected a query for `key_id`. The rejection of a key that is not in
    /// this copy says nothing about the copy.
    pub(super) fn note_rejected_key(&self, key_id: &[u8]) {
        if self.list.configs().iter().any(|config| config.key_id() == key_id) {
            self.has_rejected_key.store(true, Relaxed);
        }
    }

    pub(super) fn note_dispute(&self) {
        self.is_disputed.store(true, Relaxed);
    }

    /// Returns whether the copy may be out of date, so that a request should wait for a check.
    pub(super) fn is_in_doubt(&self) -> bool {
        self.has_rejected_key.load(Relaxed) || self.is_disputed.load(Relaxed)
    }

    pub(super) fn needs_address_check(&self) -> bool {
        self.origin.lock().next_check <= Instant::now()
    }

    /// Returns whether the list should be fetched now, although this copy has not expired.
    pub(super) fn start_early_fetch(&self) -> bool {
        let is_due =
            self.needs_address_check() || (self.is_in_doubt() && self.limits.fetches.take());
        if is_due {
            // Set before the fetch, so that a failed one is not repeated at once.
            self.origin.lock().next_check = Instant::now() + ADDRESS_CHECK_INTERVAL;
        }
        is_due
    }

    /// Takes in the result of an early fetch, and returns whether it should replace this copy.
    ///
    /// It does so only if this copy has stopped working, and the limit on changes allows it.
    pub(super) fn is_replaced_by(&self, original: &Original) -> bool {
        self.origin.lock().address = original.address;
        let is_withdrawn = self.first_keys().any(|key| !original.list.configs().contains(key));
        let is_outdated = original.body != self.body
            && (self.has_rejected_key.load(Relaxed)
                || (self.is_disputed.load(Relaxed) && is_withdrawn));
        if !is_outdated {
            self.has_rejected_key.store(false, Relaxed);
            self.is_disputed.store(false, Relaxed);
        }
        is_outdated && self.limits.changes.take()
    }
}
