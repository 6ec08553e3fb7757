//! The bearer token for a private relay: from a file, or from a token server's API.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use data_encoding::BASE64URL_NOPAD;
use http::HeaderValue;
use odoh_daemon::web::bearer_header;
use odoh_daemon::{ConfigError, ConfigFile, read_small_text};
use odoh_merge::{Limits, Merger};
use odoh_resolver::{Clock, SystemClock};
use odoh_transport::Url;
use odoh_transport::client::{Client, Fetch};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use super::error::TokenError;

/// How soon a changed file is noticed, and how long a token without `exp` is used.
const REREAD_AFTER: Duration = Duration::from_secs(60);
/// The least time between renewals, however short a token's life or however often it is rejected.
const MIN_RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// The pause after a failure, so that a wrong password does not hammer the server.
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// The longest that a token is used, whatever lifetime it claims.
const MAX_LIFE: Duration = Duration::from_secs(86_400);
/// The time allowed for a call to the token server, which a query may be waiting for.
const API_TIMEOUT: Duration = Duration::from_secs(3);

/// `[relays.token_api]`: how to log in to a token server.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TokenApiSection {
    /// The API's base URL, such as `https://auth.example/v1.0`.
    url: Url,
    client_id: String,
    username: String,
    password_file: PathBuf,
}

enum Source {
    File(PathBuf),
    Api { api: TokenApiSection, password: Zeroizing<String> },
}

/// A private relay's bearer token, which renews itself when it is used.
pub(crate) struct Token {
    source: Source,
    held: Mutex<Held>,
    renewals: Merger<(), ()>,
}

/// The current token, and when to replace it.
struct Held {
    header: Result<HeaderValue, TokenError>,
    /// When the last renewal ended, whether or not it succeeded.
    obtained: SystemTime,
    /// The time after `obtained` at which the next renewal is due.
    renew_after: Duration,
    /// When the token expires. Before that, a query does not wait for a renewal.
    works_until: SystemTime,
    /// The refresh token. The server sends one only at log-in, so it is kept across renewals.
    refresh_token: Option<Zeroizing<String>>,
}

fn bearer(token: &str) -> Option<HeaderValue> {
    bearer_header(token).ok()
}

/// Returns a JWT's lifetime. It is measured from `iat`, as our clock may differ from the server's.
fn lifetime(jwt: &str) -> Option<Duration> {
    let claims = BASE64URL_NOPAD.decode(jwt.split('.').nth(1)?.as_bytes()).ok()?;
    let claims: Value = serde_json::from_slice(&claims).ok()?;
    let issued = claims["iat"].as_u64().unwrap_or_else(|| SystemClock.unix_time());
    Some(Duration::from_secs(claims["exp"].as_u64()?.saturating_sub(issued)))
}

impl Token {
    pub(crate) fn from_file(
        file: &ConfigFile,
        key: &str,
        path: &std::path::Path,
    ) -> Result<Self, ConfigError> {
        file.load(key, path, bearer_header)?;
        Ok(Self::new(Source::File(file.locate(path))))
    }

    pub(crate) fn from_api(
        file: &ConfigFile,
        key: &str,
        api: TokenApiSection,
    ) -> Result<Self, ConfigError> {
        let first_line =
            |text: &str| text.lines().next().map(str::to_owned).ok_or("expected a password");
        let password = file.load(key, &api.password_file, first_line)?.into();
        Ok(Self::new(Source::Api { api, password }))
    }

    fn new(source: Source) -> Self {
        // The first use finds this placeholder expired, and waits for a real token.
        let held = Held {
            header: Err(TokenError::Refused),
            obtained: SystemTime::UNIX_EPOCH,
            renew_after: Duration::ZERO,
            works_until: SystemTime::UNIX_EPOCH,
            refresh_token: None,
        };
        Self { source, held: held.into(), renewals: Merger::new(Limits::running(1, Duration::MAX)) }
    }

    /// Returns the `Authorization` value. After two thirds of the token's life, this also starts a
    /// renewal in the background.
    pub(crate) async fn header(
        self: &Arc<Self>,
        client: &Arc<Client>,
    ) -> Result<HeaderValue, TokenError> {
        let (is_due, still_works) = {
            let held = self.held.lock();
            let is_due = !held.obtained.elapsed().is_ok_and(|age| age < held.renew_after);
            (is_due, held.works_until > SystemTime::now())
        };
        if is_due
            && let Ok(mut renewal) = self.renewals.join((), || self.clone().renew(client.clone()))
            && !still_works
        {
            let _ = renewal.wait().await;
        }
        self.held.lock().header.clone()
    }

    async fn renew(self: Arc<Self>, client: Arc<Client>) {
        let mut refresh_token = self.held.lock().refresh_token.clone();
        let obtained = self.obtain(&mut refresh_token, &client).await;
        let mut held = self.held.lock();
        let now = SystemTime::now();
        held.obtained = now;
        held.refresh_token = refresh_token;
        match obtained {
            Ok((header, life)) => {
                held.header = Ok(header);
                held.works_until = now + life;
                held.renew_after = (life / 3 * 2).max(MIN_RENEWAL_INTERVAL);
            }
            Err(error) => {
                tracing::warn!("no new token for a relay: {error}");
                // The old token stays in use, as the relay may still accept it.
                held.header = held.header.clone().or(Err(error));
                held.renew_after = RETRY_AFTER;
            }
        }
    }

    /// Records that the relay did not accept the token, so that it is renewed soon.
    pub(crate) fn rejected(&self) {
        let mut held = self.held.lock();
        held.renew_after = held.renew_after.min(MIN_RENEWAL_INTERVAL);
        held.works_until = SystemTime::UNIX_EPOCH;
    }

    /// Reads or requests a new token, and returns it with its lifetime.
    async fn obtain(
        &self,
        refresh_token: &mut Option<Zeroizing<String>>,
        client: &Client,
    ) -> Result<(HeaderValue, Duration), TokenError> {
        let (api, password) = match &self.source {
            Source::Api { api, password } => (api, password),
            Source::File(path) => {
                let header = read_small_text(path).ok().and_then(|text| bearer(&text));
                return Ok((header.ok_or(TokenError::File)?, REREAD_AFTER));
            }
        };
        let mut token = Err(TokenError::Refused);
        if let Some(refresh_token) = refresh_token {
            token = api.call("refresh", json!({ "refresh_token": **refresh_token }), client).await;
        }
        if token == Err(TokenError::Refused) {
            let login = json!({ "auth": { "username": api.username, "password": **password } });
            token = api.call("tokens", login, client).await;
        }
        let token = token?;
        if let Some(fresh) = token["refresh"].as_str() {
            *refresh_token = Some(fresh.to_owned().into());
        }
        let jwt = token["id"].as_str().unwrap_or_default();
        Ok((
            bearer(jwt).ok_or(TokenError::Refused)?,
            lifetime(jwt).unwrap_or(REREAD_AFTER).min(MAX_LIFE),
        ))
    }
}

impl TokenApiSection {
    /// Calls the token server, and returns the `token` object of the reply.
    async fn call(
        &self,
        path: &str,
        mut request: Value,
        client: &Client,
    ) -> Result<Value, TokenError> {
        request["client_id"] = self.client_id.clone().into();
        let path = format!("{}/{path}", self.url.path.path().trim_end_matches('/'));
        let url = Url::new(self.url.authority.clone(), &path).map_err(|_| TokenError::Refused)?;
        let mut fetch = Fetch::post(url, "application/json", request.to_string().into());
        fetch.timeout = API_TIMEOUT;
        let response = client.fetch(&fetch).await?;
        if !response.status().is_success() {
            return Err(TokenError::Refused);
        }
        let reply: Value =
            serde_json::from_slice(response.body()).map_err(|_| TokenError::Refused)?;
        reply.get("token").cloned().ok_or(TokenError::Refused)
    }
}
