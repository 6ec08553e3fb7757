//! The structure of the configuration file, `relay.toml`.

use std::net::SocketAddr;
use std::path::PathBuf;

use odoh_daemon::AdminSection;
use odoh_daemon::sections::Outbound;
use odoh_daemon::web::{AccessSection, AcmeSection, LimitsSection, OperatorSection, TlsSection};
use odoh_transport::Authority;
use odoh_transport::server::Proxies;
use serde::Deserialize;

use crate::policy::Policy;
use crate::settings::KeyCopySettings;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) state_dir: Option<PathBuf>,
    pub(crate) listen: Listen,
    pub(crate) tls: Option<TlsSection>,
    pub(crate) acme: Option<AcmeSection>,
    pub(crate) proxy: Proxies,
    pub(crate) access: AccessSection,
    pub(crate) limits: LimitsSection,
    pub(crate) outbound: Outbound,
    pub(crate) admin: AdminSection,
    pub(crate) operator: OperatorSection,
    pub(crate) targets: Policy,
    pub(crate) key_copy: KeyCopySettings,
}

/// The `[listen]` section.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Listen {
    /// `None` selects the default addresses, whereas an empty list turns HTTPS off.
    pub(crate) https: Option<Vec<SocketAddr>>,
    pub(crate) http: Vec<SocketAddr>,
    pub(crate) admin: Vec<SocketAddr>,
    /// The host and port to print in the relay's URL and DNS stamp.
    pub(crate) public_host: Option<Authority>,
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_documented_defaults_are_the_real_ones() {
        odoh_testnet::assert_documented_defaults::<super::Policy>("targets");
        odoh_testnet::assert_documented_defaults::<super::KeyCopySettings>("key_copy");
    }
}
