//! JSON Web Tokens, checked against the issuer's published keys.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use odoh_formats::Period;
use odoh_transport::Url;
use odoh_transport::client::{Client, Fetch, FetchError};
use parking_lot::{Mutex, RwLock};
use serde::Deserialize;
use serde::de::IgnoredAny;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until};

use crate::config::{ConfigError, ConfigFile};
use crate::sections::Outbound;

/// The least time between fetches of the key set (JWKS). An unknown key ID triggers a fetch, and
/// anyone can send one, so this protects the issuer.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(5);
/// The default for `refresh_every`, which bounds how long a revoked key is still accepted.
const DEFAULT_REFRESH: Period = Period::seconds(600);
/// The least time between routine fetches, so that `refresh_every = "0s"` causes no busy loop.
const MIN_REFRESH: Duration = Duration::from_millis(250);
/// The longest time between fetches while the key set has no usable key, and so admits nobody.
const UNUSABLE_RETRY: Duration = Duration::from_secs(60);
/// The number of seconds by which the issuer's clock may differ from ours.
const LEEWAY_SECONDS: u64 = 30;

/// The `[access.jwt]` section of a configuration, which admits holders of a JSON Web Token.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct JwtSection {
    jwks_url: Url,
    issuer: String,
    /// The accepted values of a token's `aud` claim.
    audiences: Vec<String>,
    refresh_every: Option<Period>,
}

/// The issuer's keys by key ID. The algorithm comes from the key and never from a token's header,
/// which an attacker controls.
type Keys = HashMap<String, (Algorithm, DecodingKey)>;

pub(crate) struct JwtVerifier {
    section: JwtSection,
    client: Client,
    keys: RwLock<Keys>,
    has_fetched: AtomicBool,
    schedule: Mutex<Schedule>,
    /// Signals that the next fetch has become due sooner.
    rescheduled: Notify,
}

struct Schedule {
    /// The earliest time to which an unknown key ID can move the next fetch.
    earliest: Instant,
    /// The time of the next fetch.
    due: Instant,
}

#[derive(Debug, thiserror::Error)]
enum JwksError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error("the response is not a key set")]
    NotAKeySet,
}

/// Parses a JWKS, and keeps its P-256 and Ed25519 keys. Other keys are skipped, so that one
/// unsupported key does not make the whole set unusable.
fn parse_keys(body: &[u8]) -> Option<Keys> {
    #[derive(Deserialize)]
    struct Set {
        keys: Vec<serde_json::Value>,
    }
    let usable = |key| {
        let key: Jwk = serde_json::from_value(key).ok()?;
        let algorithm = match &key.algorithm {
            AlgorithmParameters::EllipticCurve(key) if key.curve == EllipticCurve::P256 => {
                Algorithm::ES256
            }
            AlgorithmParameters::OctetKeyPair(key) if key.curve == EllipticCurve::Ed25519 => {
                Algorithm::EdDSA
            }
            _ => return None,
        };
        Some((key.common.key_id.clone()?, (algorithm, DecodingKey::from_jwk(&key).ok()?)))
    };
    Some(serde_json::from_slice::<Set>(body).ok()?.keys.into_iter().filter_map(usable).collect())
}

impl JwtVerifier {
    pub(crate) fn new(
        file: &ConfigFile,
        section: JwtSection,
        outbound: &Outbound,
    ) -> Result<Self, ConfigError> {
        if section.audiences.is_empty() {
            return Err(file.invalid("access.jwt.audiences", "expected at least one client ID"));
        }
        let schedule = Mutex::new(Schedule { earliest: Instant::now(), due: Instant::now() });
        Ok(Self {
            section,
            client: outbound.client(file)?,
            keys: RwLock::default(),
            has_fetched: false.into(),
            schedule,
            rescheduled: Notify::new(),
        })
    }

    /// Returns why no token can be verified, if that is so.
    pub(crate) fn problem(&self) -> Option<&'static str> {
        match (self.keys.read().is_empty(), self.has_fetched.load(Relaxed)) {
            (false, _) => None,
            (true, false) => Some("the JWKS has not been fetched yet"),
            (true, true) => Some("the JWKS has no usable key"),
        }
    }

    pub(crate) fn inherit_keys(&self, old: &Self) {
        if self.section.jwks_url == old.section.jwks_url {
            *self.keys.write() = old.keys.read().clone();
        }
    }

    pub(crate) fn verifies(&self, token: &str) -> bool {
        let Some(key_id) = jsonwebtoken::decode_header(token).ok().and_then(|header| header.kid)
        else {
            return false;
        };
        let keys = self.keys.read();
        let Some((algorithm, key)) = keys.get(&key_id) else {
            // The issuer may have rotated its keys, so fetch them as soon as that is allowed.
            let mut schedule = self.schedule.lock();
            schedule.due = schedule.due.min(schedule.earliest);
            self.rescheduled.notify_one();
            return false;
        };
        let mut validation = Validation::new(*algorithm);
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        validation.set_issuer(&[&self.section.issuer]);
        validation.set_audience(&self.section.audiences);
        validation.validate_nbf = true;
        validation.leeway = LEEWAY_SECONDS;
        jsonwebtoken::decode::<IgnoredAny>(token, key, &validation).is_ok()
    }

    /// Fetches the key set whenever that is due. This never returns.
    pub(crate) async fn keep_keys_fresh(&self) {
        loop {
            let due = self.schedule.lock().due;
            tokio::select! {
                biased;
                () = sleep_until(due) => self.refresh().await,
                () = self.rescheduled.notified() => {}
            }
        }
    }

    /// Fetches the key set. If the fetch fails, the old keys stay in use.
    async fn refresh(&self) {
        let routine = self.section.refresh_every.unwrap_or(DEFAULT_REFRESH).0.max(MIN_REFRESH);
        let interval = match self.fetch().await {
            Ok(keys) => {
                let is_unusable = keys.is_empty();
                // Even then the old keys go, as the issuer has withdrawn them.
                *self.keys.write() = keys;
                self.has_fetched.store(true, Relaxed);
                if is_unusable {
                    tracing::warn!(
                        "the JWKS at {} has no usable key, so every token is refused. A key must \
                         be P-256 (ES256) or Ed25519 (EdDSA), and have a `kid`",
                        self.section.jwks_url
                    );
                }
                if is_unusable { routine.min(UNUSABLE_RETRY) } else { routine }
            }
            Err(error) => {
                tracing::warn!("cannot fetch {}: {error}", self.section.jwks_url);
                MIN_FETCH_INTERVAL
            }
        };
        *self.schedule.lock() = Schedule {
            earliest: Instant::now() + MIN_FETCH_INTERVAL,
            due: Instant::now() + interval,
        };
    }

    async fn fetch(&self) -> Result<Keys, JwksError> {
        let response = self.client.fetch(&Fetch::get(self.section.jwks_url.clone())).await?;
        if !response.status().is_success() {
            return Err(JwksError::NotAKeySet);
        }
        parse_keys(response.body()).ok_or(JwksError::NotAKeySet)
    }
}
