//! JSON Web Tokens, checked against the issuer's published keys.

use std::collections::HashMap;
use std::time::Duration;

use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use odoh_formats::Period;
use odoh_transport::Url;
use odoh_transport::client::{Client, Fetch, FetchError};
use parking_lot::{Mutex, RwLock};
use serde::Deserialize;
use serde::de::IgnoredAny;
use tokio::time::Instant;

use crate::sections::Outbound;
use crate::{ConfigError, ConfigFile};

/// The least time between fetches. Anyone can send a token with an unknown key ID, which asks for one.
const MIN_PAUSE: Duration = Duration::from_secs(5);
/// Seconds by which the issuer's clock may differ from ours.
const LEEWAY: u64 = 30;

/// `[access.jwt]`
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct JwtSection {
    jwks_url: Url,
    issuer: String,
    /// A token's `aud` must hold one of these.
    audiences: Vec<String>,
    refresh_every: Option<Period>,
}

/// The key decides the algorithm. A token's header never does.
type Keys = HashMap<String, (Algorithm, DecodingKey)>;

pub(crate) struct Jwt {
    section: JwtSection,
    client: Client,
    keys: RwLock<Keys>,
    schedule: Mutex<Schedule>,
}

struct Schedule {
    earliest: Instant,
    due: Instant,
}

#[derive(Debug, thiserror::Error)]
enum JwksError {
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error("the response is not a key set")]
    NotAKeySet,
}

/// Keys of other kinds are skipped, so that one of them does not spoil the set.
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

impl Jwt {
    pub(crate) fn new(
        file: &ConfigFile,
        section: JwtSection,
        outbound: &Outbound,
    ) -> Result<Self, ConfigError> {
        if section.audiences.is_empty() {
            return Err(file.invalid("access.jwt.audiences", "expected at least one client ID"));
        }
        let schedule = Mutex::new(Schedule { earliest: Instant::now(), due: Instant::now() });
        Ok(Self { section, client: outbound.client(file)?, keys: RwLock::default(), schedule })
    }

    pub(crate) fn has_keys(&self) -> bool {
        !self.keys.read().is_empty()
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
            let mut schedule = self.schedule.lock();
            schedule.due = schedule.due.min(schedule.earliest);
            return false;
        };
        let mut validation = Validation::new(*algorithm);
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        validation.set_issuer(&[&self.section.issuer]);
        validation.set_audience(&self.section.audiences);
        (validation.validate_nbf, validation.leeway) = (true, LEEWAY);
        jsonwebtoken::decode::<IgnoredAny>(token, key, &validation).is_ok()
    }

    /// If the fetch fails, the keys stay as they are.
    pub(crate) async fn refresh_if_due(&self) {
        if self.schedule.lock().due > Instant::now() {
            return;
        }
        let interval = match self.fetch().await {
            Ok(keys) => {
                *self.keys.write() = keys;
                self.section.refresh_every.unwrap_or(Period::seconds(600)).0
            }
            Err(error) => {
                tracing::warn!("cannot fetch {}: {error}", self.section.jwks_url);
                MIN_PAUSE
            }
        };
        *self.schedule.lock() =
            Schedule { earliest: Instant::now() + MIN_PAUSE, due: Instant::now() + interval };
    }

    async fn fetch(&self) -> Result<Keys, JwksError> {
        let response = self.client.fetch(&Fetch::get(self.section.jwks_url.clone())).await?;
        parse_keys(response.body())
            .filter(|_| response.status().is_success())
            .ok_or(JwksError::NotAKeySet)
    }
}
