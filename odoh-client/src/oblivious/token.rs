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
/// The pause after a failure, so that a wrong password does not hammer the server.
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// Whatever a token claims.
const MAX_LIFE: Duration = Duration::from_secs(86_400);
const API_TIMEOUT: Duration = Duration::from_secs(3);

/// `[relays.token_api]`
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TokenApiSection {
    /// The base, such as `https://auth.example/v1.0`.
    url: Url,
    client_id: String,
    username: String,
    password_file: PathBuf,
}

enum Source {
    File(PathBuf),
    Api { api: TokenApiSection, password: Zeroizing<String> },
}

pub(crate) struct Token {
    source: Source,
    held: Mutex<Held>,
    renewals: Merger<(), ()>,
}

struct Held {
    header: Result<HeaderValue, TokenError>,
    obtained: SystemTime,
    renew_after: Duration,
    /// Until then, a query does not wait for the renewal.
    works_until: SystemTime,
    /// It comes only with a login, and outlasts the tokens that it gets.
    refresh_token: Option<Zeroizing<String>>,
}

fn bearer(token: &str) -> Option<HeaderValue> {
    bearer_header(token).ok()
}

/// From a JWT's own claims, as our clock may differ from the server's.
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
        let (obtained, renew_after) = (SystemTime::UNIX_EPOCH, Duration::ZERO);
        let held = Held {
            header: Err(TokenError::Refused),
            obtained,
            renew_after,
            works_until: obtained,
            refresh_token: None,
        };
        Self { source, held: held.into(), renewals: Merger::new(Limits::running(1, Duration::MAX)) }
    }

    /// The `Authorization` value. It is renewed in the background after two thirds of its life.
    pub(crate) async fn header(
        self: &Arc<Self>,
        client: &Arc<Client>,
    ) -> Result<HeaderValue, TokenError> {
        let (is_due, still_works) = {
            let held = self.held.lock();
            (
                !held.obtained.elapsed().is_ok_and(|age| age < held.renew_after),
                held.works_until > SystemTime::now(),
            )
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
        let (mut held, now) = (self.held.lock(), SystemTime::now());
        (held.obtained, held.refresh_token) = (now, refresh_token);
        match obtained {
            Ok((header, life)) => {
                (held.header, held.works_until) = (Ok(header), now + life);
                held.renew_after = (life / 3 * 2).max(RETRY_AFTER / 2);
            }
            Err(error) => {
                tracing::warn!("no new token for a relay: {error}");
                (held.header, held.renew_after) = (held.header.clone().or(Err(error)), RETRY_AFTER);
            }
        }
    }

    /// Takes note that the relay did not accept the token.
    pub(crate) fn rejected(&self) {
        let mut held = self.held.lock();
        (held.renew_after, held.works_until) =
            (held.renew_after.min(RETRY_AFTER / 2), SystemTime::UNIX_EPOCH);
    }

    /// Gives a token, and its life.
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
    /// Gives the `token` object of the reply.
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
        let reply =
            serde_json::from_slice(response.body()).ok().filter(|_| response.status().is_success());
        reply.and_then(|reply: Value| reply.get("token").cloned()).ok_or(TokenError::Refused)
    }
}
