//! The `[access]` section, which admits clients by network, static token or JWT.

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use odoh_formats::Network;
use odoh_transport::server::{Admission, Refusal};
use serde::Deserialize;
use tokio::sync::watch;

use super::jwt::{JwtSection, JwtVerifier};
use crate::config::{ConfigError, ConfigFile};
use crate::sections::Outbound;
use crate::tokens::Tokens;

/// The `[access]` section of a configuration, which says who may use the server.
///
/// With no key set, everyone is admitted. Otherwise a client must satisfy any one of the keys.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AccessSection {
    networks: Option<Vec<Network>>,
    /// A file with one token on each line.
    token_file: Option<PathBuf>,
    jwt: Option<JwtSection>,
}

impl AccessSection {
    /// Builds the section from its keys, for a role that parses a larger `[access]` itself.
    pub fn new(
        networks: Option<Vec<Network>>,
        token_file: Option<PathBuf>,
        jwt: Option<JwtSection>,
    ) -> Self {
        Self { networks, token_file, jwt }
    }
}

/// The loaded form of an [`AccessSection`] that restricts access.
pub(crate) struct AccessPolicy {
    networks: Vec<Network>,
    tokens: Option<Tokens>,
    jwt: Option<JwtVerifier>,
}

impl AccessPolicy {
    /// Reads the files that `section` names. Returns `None` if it admits everyone.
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
            .map(|path| file.load("access.token_file", &path, Tokens::parse))
            .transpose()?;
        let jwt = jwt.map(|section| JwtVerifier::new(file, section, outbound)).transpose()?;
        Ok(Some(Arc::new(Self { networks: networks.unwrap_or_default(), tokens, jwt })))
    }

    pub(crate) fn problem(&self) -> Option<&'static str> {
        self.jwt.as_ref()?.problem()
    }

    /// Copies the JWT keys from `old`, so that a reload refuses nobody while they are fetched again.
    pub(crate) fn inherit_keys(&self, old: &Self) {
        if let (Some(new), Some(old)) = (&self.jwt, &old.jwt) {
            new.inherit_keys(old);
        }
    }

    fn accepts_token(&self, token: &str) -> bool {
        self.tokens.as_ref().is_some_and(|tokens| tokens.contains(token))
            || self.jwt.as_ref().is_some_and(|jwt| jwt.verifies(token))
    }
}

impl Admission for AccessPolicy {
    fn admit(&self, headers: &HeaderMap, client: IpAddr) -> Result<(), Refusal> {
        let credentials =
            headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
        let bearer = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        if self.networks.iter().any(|network| network.contains(client))
            || bearer.is_some_and(|(_, token)| self.accepts_token(token.trim()))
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

/// Refreshes the JWKS of the current policy whenever it is due. A reload replaces the policy.
pub(crate) async fn refresh_jwks(mut current: watch::Receiver<Option<Arc<AccessPolicy>>>) {
    loop {
        let policy = current.borrow_and_update().clone();
        let keep_fresh = async {
            match policy.as_ref().and_then(|policy| policy.jwt.as_ref()) {
                Some(jwt) => jwt.keep_keys_fresh().await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            () = keep_fresh => {}
            Ok(()) = current.changed() => {}
        }
    }
}
