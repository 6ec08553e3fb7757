//! The dashboard's settings.

use std::path::PathBuf;
use std::sync::Arc;

use odoh_formats::Host;
use parking_lot::RwLock;
use serde::Deserialize;

use super::api::Panels;
use super::guard::Guard;
use crate::config::{ConfigError, ConfigFile};
use crate::tokens::Tokens;

/// The `[admin]` section of a configuration, which says who may use the dashboard and its API.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AdminSection {
    token_file: Option<PathBuf>,
    /// The host names under which the dashboard may be opened, besides `localhost` and addresses.
    hosts: Vec<Host>,
}

impl AdminSection {
    /// Reads the token file, and creates the dashboard for `role`, such as `"relay"`.
    pub fn load(&self, file: &ConfigFile, role: &'static str) -> Result<Dashboard, ConfigError> {
        Ok(Dashboard { role, guard: self.guard(file)?.into(), panels: None })
    }

    fn guard(&self, file: &ConfigFile) -> Result<Guard, ConfigError> {
        let load = |path: &PathBuf| file.load("admin.token_file", path, Tokens::parse);
        let tokens = self.token_file.as_ref().map(load).transpose()?;
        Ok(Guard { tokens, hosts: self.hosts.clone() })
    }
}

/// The content of a daemon's dashboard, and the rules for access to it.
///
/// The default dashboard shows only totals, and opens only on a loopback address.
#[derive(Default)]
pub struct Dashboard {
    pub(super) role: &'static str,
    pub(super) guard: RwLock<Guard>,
    pub(super) panels: Option<Arc<dyn Panels>>,
}

impl Dashboard {
    /// Adds a role's own panels and API calls to the dashboard.
    pub fn with(self, panels: Arc<dyn Panels>) -> Self {
        Self { panels: Some(panels), ..self }
    }

    /// Applies `[admin]` again, so that a token can be revoked without a restart.
    pub(super) fn reload(&self, file: &ConfigFile) -> Result<(), ConfigError> {
        #[derive(Deserialize)]
        struct Config {
            #[serde(default)]
            admin: AdminSection,
        }
        let guard = file.parse::<Config>()?.admin.guard(file)?;
        *self.guard.write() = guard;
        Ok(())
    }
}
