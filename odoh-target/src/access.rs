//! `[access]`: who may ask, and how.

use std::net::IpAddr;
use std::path::PathBuf;

use odoh_daemon::web::{AccessSection, JwtSection};
use odoh_daemon::{ConfigError, ConfigFile};
use odoh_dns_service::config::Access;
use odoh_formats::Network;
use odoh_transport::server::Refusal;
use serde::Deserialize;

use crate::listen::Listen;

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

/// The part that the target's handler applies itself.
pub(crate) struct ObliviousAccess {
    /// If there is a list, sealed queries are taken from these alone.
    relays: Option<Vec<Network>>,
    pub(crate) oblivious_only: bool,
}

impl ObliviousAccess {
    /// `None` if there is no list.
    pub(crate) fn admit_relay(&self, address: IpAddr) -> Option<Result<(), Refusal>> {
        let is_listed = self.relays.as_ref()?.iter().any(|network| network.contains(address));
        Some(is_listed.then_some(()).ok_or(Refusal::Forbidden))
    }
}

impl TargetAccess {
    pub(crate) fn plain(&self) -> Access {
        Access::new(self.dns_networks.clone())
    }

    /// The rules for all that is encrypted, and for sealed queries.
    pub(crate) fn split(
        self,
        file: &ConfigFile,
        listen: &Listen,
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
            let problem = match addresses.is_empty() {
                false if oblivious_only => "expected [], as access.oblivious_only is set",
                false if tokens_only && is_encrypted => {
                    "expected access.networks too, as this transport cannot carry a token"
                }
                _ => continue,
            };
            return Err(file.invalid(key, problem));
        }
        let encrypted = AccessSection::new(networks, token_file, jwt);
        Ok((encrypted, ObliviousAccess { relays, oblivious_only }))
    }
}
