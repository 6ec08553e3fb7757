//! A second cache that replicas share, in a `store` that is not trusted and so sees only what `seal`
//! gives it.

mod read_limit;
mod seal;
mod store;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use odoh_daemon::{ConfigError, ConfigFile, Running};
use odoh_dns_service::Lookup;
use odoh_formats::Period;
use odoh_resolver::{Clock, SystemClock};
use odoh_wire::Answer;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use redis::{ConnectionAddr, IntoConnectionInfo};
use serde::Deserialize;

use crate::keys::Keys;
use seal::{Forged, Secret};
use store::{Store, Unavailable};

/// Ample on one network, and little beside a recursion.
const DEFAULT_TIMEOUT: Duration = Duration::from_millis(3);
/// With more, a slow store would cost more than it saves.
const LONGEST_TIMEOUT: Duration = Duration::from_millis(500);

/// `[shared_cache]`
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SharedCacheSection {
    url: String,
    password_file: Option<PathBuf>,
    timeout: Option<Period>,
}

pub(crate) struct SharedCacheSettings {
    store: Store,
    settings: [u8; 32],
}

impl SharedCacheSection {
    /// `provenance` is all that the resolver's answers depend on.
    pub(crate) fn load(
        &self,
        file: &ConfigFile,
        provenance: &str,
    ) -> Result<SharedCacheSettings, ConfigError> {
        // The library's message is not shown, as it may quote a password.
        let invalid = || {
            file.invalid(
                "shared_cache.url",
                "expected a URL such as \"redis://cache.internal:6379\"",
            )
        };
        let server = self.url.trim().into_connection_info().map_err(|_| invalid())?;
        let ConnectionAddr::Tcp(host, port) = server.addr().clone() else { return Err(invalid()) };
        let mut login = server.redis_settings().clone();
        if let Some(path) = &self.password_file {
            let line = |text: &str| {
                Some(text.trim().to_owned())
                    .filter(|line| !line.is_empty())
                    .ok_or("expected a password")
            };
            login = login.set_password(file.load("shared_cache.password_file", path, line)?);
        }
        let timeout = self.timeout.map_or(DEFAULT_TIMEOUT, |period| period.0);
        if timeout.is_zero() || timeout > LONGEST_TIMEOUT {
            return Err(file.invalid(
                "shared_cache.timeout",
                format!("expected a time of up to {LONGEST_TIMEOUT:?}"),
            ));
        }
        let mut settings = [0; 32];
        settings.copy_from_slice(digest(&SHA256, provenance.as_bytes()).as_ref());
        Ok(SharedCacheSettings { store: Store::new((host, port), login, timeout), settings })
    }
}

pub(crate) struct SharedCache {
    store: Arc<Store>,
    settings: [u8; 32],
    /// They hold the secret, which follows the seed.
    keys: Arc<Keys>,
    lookups: Family<[(&'static str, &'static str); 1], Counter>,
}

impl SharedCache {
    pub(crate) fn start(
        SharedCacheSettings { store, settings }: SharedCacheSettings,
        keys: Arc<Keys>,
        running: &mut Running,
    ) -> Self {
        let (store, lookups) = (Arc::new(store), Family::<_, Counter>::default());
        for outcome in ["hit", "miss", "unavailable", "forged"] {
            lookups.get_or_create_owned(&[("outcome", outcome)]);
        }
        running.metrics().register(
            "odoh_shared_cache_lookups",
            "Look-ups in the shared cache, by outcome",
            lookups.clone(),
        );
        let connected = store.clone();
        running.tasks().spawn(async move { connected.keep_connected().await });
        Self { store, settings, keys, lookups }
    }

    /// Another replica's answer, if it has so many seconds left. Else `resolve`'s, which is shared.
    pub(crate) async fn get_or(
        &self,
        lookup: &Lookup,
        min_ttl_left: u32,
        resolve: impl Future<Output = Answer>,
    ) -> Answer {
        let Some(secret) = self.keys.cache_secret().map(Secret) else { return resolve.await };
        let key = secret.key(&self.settings, lookup);
        let open = |value| secret.open(&key, value, SystemClock.unix_time());
        let (outcome, found) =
            match self.store.get(&key).await.map(|value| value.map_or(Ok(None), open)) {
                Ok(Ok(Some(answer))) if answer.ttl(lookup.question.rtype) >= min_ttl_left => {
                    ("hit", Some(answer))
                }
                Ok(Ok(_)) => ("miss", None),
                Ok(Err(Forged)) => ("forged", None),
                Err(Unavailable) => ("unavailable", None),
            };
        self.lookups.get_or_create(&[("outcome", outcome)]).inc();
        if let Some(answer) = found {
            return answer;
        }
        let answer = resolve.await;
        if let Some((value, ttl)) =
            secret.seal(&key, (lookup, &answer), SystemClock.unix_time(), &mut rand::rng())
        {
            // The exact TTL would hint at the name.
            self.store.set(&key, &value, u64::from(ttl).next_power_of_two());
        }
        answer
    }
}
