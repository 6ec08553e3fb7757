//! Who may use a private server: listed networks, holders of a static token, holders of a JWT.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use odoh_formats::Network;
use odoh_transport::server::{Admission, Refusal};
use parking_lot::Mutex;
use serde::Deserialize;

use super::jwt::{Jwt, JwtSection};
use crate::sections::Outbound;
use crate::tokens::Tokens;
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
