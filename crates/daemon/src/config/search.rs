//! Finds a role's configuration file when the command line names none.

use std::env;
use std::path::{Path, PathBuf};

use super::windows_folders;

pub(crate) const SYSTEM_FOLDER: &str = "/etc/odoh";

/// Looks for `ROLE.toml` in the user's configuration folder, and then in the system's.
pub(crate) fn find_default_file(role: &str) -> Option<PathBuf> {
    let system = if cfg!(windows) { windows_folders::installation() } else { SYSTEM_FOLDER.into() };
    let folders = user_folder().into_iter().chain([system]);
    folders.map(|folder| folder.join(role).with_extension("toml")).find(|path| may_exist(path))
}

/// Returns whether `path` exists, is a broken link, or is in an `odoh` folder that we may not read.
///
/// The last two cases must end in an error. Skipping them would silently run with the defaults.
fn may_exist(path: &Path) -> bool {
    path.symlink_metadata().is_ok()
        || (path.try_exists().is_err() && path.parent().is_some_and(Path::exists))
}

fn user_folder() -> Option<PathBuf> {
    if cfg!(windows) {
        folder_under("APPDATA", "odoh")
    } else {
        folder_under("XDG_CONFIG_HOME", "odoh").or_else(|| folder_under("HOME", ".config/odoh"))
    }
}

/// Joins `folder` to the path in an environment variable, unless the variable is unset or empty.
pub(super) fn folder_under(variable: &str, folder: &str) -> Option<PathBuf> {
    env::var_os(variable).filter(|base| !base.is_empty()).map(|base| Path::new(&base).join(folder))
}
