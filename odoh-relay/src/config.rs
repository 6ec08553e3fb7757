//! `relay.toml`.

use std::net::SocketAddr;
use std::path::PathBuf;

use odoh_daemon::sections::{HttpLimits, Off, Outbound, Tls};
use serde::Deserialize;

use crate::key_copy::CopySettings;
use crate::policy::Policy;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    state_dir: Option<PathBuf>,
    pub(crate) listen: Listen,
    pub(crate) tls: Option<Tls>,
    pub(crate) limits: HttpLimits,
    pub(crate) outbound: Outbound,
    pub(crate) targets: Policy,
    pub(crate) key_copy: CopySettings,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Listen {
    pub(crate) https: Option<Vec<SocketAddr>>,
    pub(crate) http: Vec<SocketAddr>,
    admin: Off,
}
