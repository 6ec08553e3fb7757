//! Who may use a private server: listed networks, holders of a static token, holders of a JWT.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{Digest, SHA256, digest};
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use odoh_formats::Network;
use odoh_transport::server::{Admission, Refusal};
use parking_lot::Mutex;
use serde::Deserialize;

use super::jwt::{Jwt, JwtSection};
use crate::sections::Outbound;
use crate::{ConfigError, ConfigFile};

/// How soon a JWKS that is due is noticed.
const TICK: Duration = Duration::from_millis(250);

/// `[access]`. With no key set, everyone is admitted. Else any one way in will do.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AccessSection {
    networks: Option<Vec<Network>>,
    /// One token on each line.
    token_file: Option<PathBuf>,
    jwt: Option<JwtSection>,
}

impl AccessSection {
    /// For a role whose `[access]` has further keys.
    pub fn new(
        networks: Option<Vec<Network>>,
        token_file: Option<PathBuf>,
        jwt: Option<JwtSection>,
    ) -> Self {
        Self { networks, token_file, jwt }
    }
}

pub(crate) struct Gatekeeper {
    networks: Vec<Network>,
    tokens: Option<Tokens>,
    jwt: Option<Jwt>,
}

/// The tokens of a file that has one on each line. There is at least one.
pub fn read_tokens(text: &str) -> Result<Vec<&str>, String> {
    let lines = (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let token = |(number, line): (usize, _)| match str::bytes(line).all(|b| b.is_ascii_graphic()) {
        true => Ok(line),
        false => Err(format!("line {number}: expected one token, in ASCII and without spaces")),
    };
    let tokens: Vec<_> = lines.map(token).collect::<Result<_, _>>()?;
    if tokens.is_empty() { Err("expected at least one token".into()) } else { Ok(tokens) }
}

/// The `Authorization` header for the first token of such a file.
pub fn bearer_header(text: &str) -> Result<HeaderValue, String> {
    let token = read_tokens(text)?.first().copied().unwrap_or_default();
    let mut header = HeaderValue::try_from(format!("Bearer {token}")).map_err(|e| e.to_string())?;
    header.set_sensitive(true);
    Ok(header)
}

/// Digests, so that the comparison gives away neither a token's bytes nor its length.
pub(crate) struct Tokens(Vec<Digest>);

impl Tokens {
    pub(crate) fn read(text: &str) -> Result<Self, String> {
        Ok(Self(read_tokens(text)?.iter().map(|token| digest(&SHA256, token.as_bytes())).collect()))
    }

    pub(crate) fn has(&self, token: &str) -> bool {
        let given = digest(&SHA256, token.as_bytes());
        self.0
            .iter()
            .filter(|own| verify_slices_are_equal(own.as_ref(), given.as_ref()).is_ok())
            .count()
            > 0
    }
}

impl Gatekeeper {
    pub(crate) fn load(
        file: &ConfigFile,
        section: AccessSection,
        outbound: &Outbound,
    ) -> Result<Option<Arc<Self>>, ConfigError> {
        let AccessSection { networks, token_file, jwt } = section;
        match (&networks, token_file.is_some() || jwt.is_some()) {
            (None, false) => return Ok(None),
            (Some(networks), false) if networks.is_empty() => {
                return Err(file.invalid(
                    "access.networks",
                    "expected a network. Leave the key out to admit everyone",
                ));
            }
            _ => {}
        }
        let tokens = token_file
            .map(|path| file.load("access.token_file", &path, Tokens::read))
            .transpose()?;
        let jwt = jwt.map(|section| Jwt::new(file, section, outbound)).transpose()?;
        Ok(Some(Arc::new(Self { networks: networks.unwrap_or_default(), tokens, jwt })))
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.jwt.as_ref().is_none_or(Jwt::has_keys)
    }

    /// So that a reload turns nobody away while the keys are fetched again.
    pub(crate) fn inherit_keys(&self, old: &Self) {
        if let (Some(new), Some(old)) = (&self.jwt, &old.jwt) {
            new.inherit_keys(old);
        }
    }

    fn knows(&self, token: &str) -> bool {
        self.tokens.as_ref().is_some_and(|tokens| tokens.has(token))
            || self.jwt.as_ref().is_some_and(|jwt| jwt.verifies(token))
    }
}

impl Admission for Gatekeeper {
    fn admit(&self, headers: &HeaderMap, client: IpAddr) -> Result<(), Refusal> {
        let credentials =
            headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let bearer = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        if self.networks.iter().any(|network| network.contains(client))
            || bearer.is_some_and(|(_, token)| self.knows(token.trim()))
        {
            return Ok(());
        }
        Err(if self.tokens.is_none() && self.jwt.is_none() {
            Refusal::Forbidden
        } else {
            Refusal::Unauthenticated
        })
    }
}

/// Serves whichever gatekeeper is the current one.
pub(crate) async fn keep_keys_fresh(current: Arc<Mutex<Option<Arc<Gatekeeper>>>>) {
    loop {
        let gatekeeper = current.lock().clone();
        if let Some(jwt) = gatekeeper.as_ref().and_then(|gatekeeper| gatekeeper.jwt.as_ref()) {
            jwt.refresh_if_due().await;
        }
        tokio::time::sleep(TICK).await;
    }
}
