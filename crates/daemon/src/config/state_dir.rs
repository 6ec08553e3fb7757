//! Chooses the state folder from the configuration and the environment.

use std::env;
use std::path::Path;

use super::ConfigFile;
use crate::fs::state::StateDir;

impl StateDir {
    /// `state_dir` if it is set, else systemd's `STATE_DIRECTORY`, else the platform's folder.
    pub fn new(file: &ConfigFile, configured: Option<&Path>, program: &str) -> Self {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        let under = |name, folder: &str| variable(name).map(|base| Path::new(&base).join(folder));
        let platform = || {
            let base = if cfg!(windows) {
                under("LOCALAPPDATA", "")
            } else if cfg!(target_os = "macos") {
                under("HOME", "Library/Application Support")
            } else {
                under("XDG_STATE_HOME", "").or_else(|| under("HOME", ".local/state"))
            };
            base.unwrap_or_else(|| "/var/lib".into()).join(program)
        };
        let systemd = || env::split_paths(&variable("STATE_DIRECTORY")?).next();
        Self::at(
            configured.map(|path| file.resolve(path)).or_else(systemd).unwrap_or_else(platform),
        )
    }
}
