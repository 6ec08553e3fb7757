//! A second-level answer cache that replicas share through Redis or Valkey.
//!
//! The [`store`] is not trusted, so [`seal`] hashes every key and encrypts every value.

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
use seal::{CacheSecret, Forged, SettingsDigest};
use store::{Store, Unavailable};

/// The default wait for a look-up: ample within one network, and short compared with a recursion.
const DEFAULT_TIMEOUT: Duration = Duration::from_millis(3);
/// The longest `shared_cache.timeout`. With a longer one, a slow store would cost more than it
/// saves.
const MAX_TIMEOUT: Duration = Duration::from_millis(500);

/// The `[shared_cache]` section as written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SharedCacheSection {
    url: String,
    password_file: Option<PathBuf>,
    timeout: Option<Period>,
}

/// The checked form of the `[shared_cache]` section. Its store is not yet connected.
pub(crate) struct SharedCacheSettings {
    store: Store,
    settings_digest: SettingsDigest,
}

impl SharedCacheSection {
    /// Checks the section. `provenance` describes every setting that the resolver's answers depend
    /// on.
    pub(crate) fn load(
        &self,
        file: &ConfigFile,
        provenance: &str,
    ) -> Result<SharedCacheSettings, ConfigError> {
        // The redis crate's message is not shown, as it may quote a password.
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
            let parse = |text: &str| match text.trim() {
                "" => Err("expected a password"),
                password => Ok(password.to_owned()),
            };
            login = login.set_password(file.load("shared_cache.password_file", path, parse)?);
        }
        let timeout = self.timeout.map_or(DEFAULT_TIMEOUT, |period| period.0);
        if timeout.is_zero() || timeout > MAX_TIMEOUT {
            return Err(file.invalid(
                "shared_cache.timeout",
                format!("expected a time of up to {MAX_TIMEOUT:?}"),
            ));
        }
        let mut settings_digest = SettingsDigest::default();
        settings_digest.copy_from_slice(digest(&SHA256, provenance.as_bytes()).as_ref());
        Ok(SharedCacheSettings { store: Store::new((host, port), login, timeout), settings_digest })
    }
}

/// The running shared cache.
pub(crate) struct SharedCache {
    store: Arc<Store>,
    settings_digest: SettingsDigest,
    /// The source of the cache's secret, which changes whenever the seed is replaced.
    keys: Arc<Keys>,
    lookups: Family<[(&'static str, &'static str); 1], Counter>,
}

impl SharedCache {
    /// Starts connecting in the background, and registers the metric.
    pub(crate) fn start(
        SharedCacheSettings { store, settings_digest }: SharedCacheSettings,
        keys: Arc<Keys>,
        running: &mut Running,
    ) -> Self {
        let store = Arc::new(store);
        let lookups = Family::<_, Counter>::default();
        // Each series is exported from the start, at zero.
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
        Self { store, settings_digest, keys, lookups }
    }

    /// Returns the shared answer if it has at least `min_ttl_left` seconds to live. Otherwise
    /// awaits `resolve`, and shares its answer with the other replicas.
    pub(crate) async fn get_or_resolve(
        &self,
        lookup: &Lookup,
        min_ttl_left: u32,
        resolve: impl Future<Output = Answer>,
    ) -> Answer {
        let Some(secret) = self.keys.cache_secret().map(CacheSecret) else { return resolve.await };
        let key = secret.key(&self.settings_digest, lookup);
        let (outcome, found) = match self.store.get(&key).await {
            Ok(Some(value)) => match secret.open(&key, value, SystemClock.unix_time()) {
                Ok(Some(answer)) if answer.ttl(lookup.question.rtype) >= min_ttl_left => {
                    ("hit", Some(answer))
                }
                Ok(_) => ("miss", None),
                Err(Forged) => ("forged", None),
            },
            Ok(None) => ("miss", None),
            Err(Unavailable) => ("unavailable", None),
        };
        self.lookups.get_or_create(&[("outcome", outcome)]).inc();
        if let Some(answer) = found {
            return answer;
        }
        let answer = resolve.await;
        if let Some((value, ttl)) =
            secret.seal(&key, lookup, &answer, SystemClock.unix_time(), &mut rand::rng())
        {
            // The store gets a rounded TTL, as the exact one would hint at the name.
            self.store.set(&key, &value, u64::from(ttl).next_power_of_two());
        }
        answer
    }
}
