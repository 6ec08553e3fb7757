//! The `[access]` section: who may send queries, and over which transports.

use std::net::IpAddr;
use std::path::PathBuf;

use odoh_daemon::web::{AccessSection, JwtSection};
use odoh_daemon::{ConfigError, ConfigFile};
use odoh_dns_service::config::Access;
use odoh_formats::Network;
use odoh_transport::server::Refusal;
use serde::Deserialize;

use crate::listen::ListenSection;

/// The `[access]` section as written. It adds `relays` and `oblivious_only` to the keys that other
/// roles have.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct TargetAccess {
    dns_networks: Option<Vec<Network>>,
    networks: Option<Vec<Network>>,
    token_file: Option<PathBuf>,
    jwt: Option<JwtSection>,
    relays: Option<Vec<Network>>,
    oblivious_only: bool,
}

/// The access rules for sealed queries, which the target's HTTP handler applies itself.
pub(crate) struct ObliviousAccess {
    /// The only networks that may send sealed queries. With `None`, the general rules decide.
    relays: Option<Vec<Network>>,
    /// Whether every query that is not sealed is refused.
    pub(crate) oblivious_only: bool,
}

impl ObliviousAccess {
    /// Returns the networks of `relays`, if it is set.
    pub(crate) fn relays(&self) -> &[Network] {
        self.relays.as_deref().unwrap_or_default()
    }

    /// Decides whether `address` may send sealed queries. Returns `None` if `relays` is not set.
    pub(crate) fn admit_relay(&self, address: IpAddr) -> Option<Result<(), Refusal>> {
        let is_listed = self.relays.as_ref()?.iter().any(|network| network.contains(address));
        Some(is_listed.then_some(()).ok_or(Refusal::Forbidden))
    }
}

impl TargetAccess {
    /// Returns the rules for plain DNS.
    pub(crate) fn plain(&self) -> Access {
        Access::new(self.dns_networks.clone())
    }

    /// Checks the section against the listeners. Returns the rules for all encrypted transports,
    /// and the further rules for sealed queries.
    pub(crate) fn split(
        self,
        file: &ConfigFile,
        listen: &ListenSection,
    ) -> Result<(AccessSection, ObliviousAccess), ConfigError> {
        let Self { networks, token_file, jwt, relays, oblivious_only, .. } = self;
        if relays.as_ref().is_some_and(Vec::is_empty) {
            let problem = "expected a network. Leave the key out to admit every relay";
            return Err(file.invalid("access.relays", problem));
        }
        let tokens_only =
            (token_file.is_some() || jwt.is_some()) && networks.iter().all(Vec::is_empty);
        for (key, addresses, is_encrypted) in [
            ("listen.dns", &listen.dns, false),
            ("listen.dot", &listen.dot, true),
            ("listen.doq", &listen.doq, true),
        ] {
            if addresses.is_empty() {
                continue;
            }
            if oblivious_only {
                return Err(file.invalid(key, "expected [], as access.oblivious_only is set"));
            }
            if tokens_only && is_encrypted {
                let problem =
                    "expected access.networks too, as this transport cannot carry a token";
                return Err(file.invalid(key, problem));
            }
        }
        let encrypted = AccessSection::new(networks, token_file, jwt);
        Ok((encrypted, ObliviousAccess { relays, oblivious_only }))
    }
}
