//! Chooses the state folder from the configuration and the environment.

use std::env;
use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::search::folder_under;
use super::{ConfigError, ConfigFile, windows_folders};
use crate::fs::state::StateDir;

impl ConfigFile {
    /// Returns the value of `state_dir`, even if some other line of the file is not TOML.
    pub(crate) fn state_dir_key(&self) -> Result<Option<PathBuf>, ConfigError> {
        #[derive(Deserialize)]
        struct Config {
            state_dir: Option<PathBuf>,
        }
        let from_own_line = |_| {
            let line = self.text.lines().find(|line| line.trim_start().starts_with("state_dir"));
            Self { text: line.unwrap_or_default().into(), ..self.clone() }.parse()
        };
        Ok(self.parse::<Config>().or_else(from_own_line)?.state_dir)
    }

    /// Returns the state folder that this file gives the daemon of `role`.
    pub fn state_of(&self, role: &str) -> Result<StateDir, ConfigError> {
        Ok(StateDir::new(self, self.state_dir_key()?.as_deref(), &format!("odoh-{role}")))
    }

    /// Returns this configuration with the current user's default state folder for `role`.
    #[must_use]
    pub fn with_users_own_state(self, role: &str) -> Self {
        self.with_state_in(&platform_folder().join(format!("odoh-{role}")))
    }

    pub(crate) fn with_state_in(mut self, folder: &Path) -> Self {
        self.overrides.set_state_dir(folder.display().to_string());
        self
    }
}

impl StateDir {
    /// Chooses the state folder, without creating it.
    ///
    /// The folder is `configured` (the `state_dir` key) if that is set, else systemd's
    /// `STATE_DIRECTORY`, else a folder named `program` in the platform's usual place. On
    /// Windows, the installed service's configuration has the service's folder.
    pub fn new(file: &ConfigFile, configured: Option<&Path>, program: &str) -> Self {
        let folder = configured
            .map(|path| file.resolve(path))
            .or_else(systemd_folder)
            .or_else(|| windows_service_folder(file, program))
            .unwrap_or_else(|| platform_folder().join(program));
        Self::at(folder)
    }
}

fn systemd_folder() -> Option<PathBuf> {
    let folders = env::var_os("STATE_DIRECTORY").filter(|value| !value.is_empty())?;
    env::split_paths(&folders).next()
}

/// The service and an administrator's commands run as different users, but must agree on a folder.
fn windows_service_folder(file: &ConfigFile, program: &str) -> Option<PathBuf> {
    let path = file.path().filter(|_| cfg!(windows))?.canonicalize().ok()?;
    let installation = windows_folders::installation().canonicalize().ok()?;
    path.starts_with(installation).then(|| windows_folders::state(program))
}

fn platform_folder() -> PathBuf {
    let folder = if cfg!(windows) {
        folder_under("LOCALAPPDATA", "")
    } else if cfg!(target_os = "macos") {
        folder_under("HOME", "Library/Application Support")
    } else {
        folder_under("XDG_STATE_HOME", "").or_else(|| folder_under("HOME", ".local/state"))
    };
    folder.unwrap_or_else(|| "/var/lib".into())
}
