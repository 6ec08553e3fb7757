//! Where an installed service has its files on Windows.
//!
//! All are under Program Files, where only administrators can write. Under ProgramData, any user
//! could create the folder first, and so choose the service's configuration.

use std::env;
use std::path::PathBuf;

/// Returns the folder with the program and its configuration.
pub(crate) fn installation() -> PathBuf {
    let programs = env::var_os("ProgramFiles").filter(|folder| !folder.is_empty());
    PathBuf::from(programs.unwrap_or_else(|| r"C:\Program Files".into())).join("odoh")
}

/// Returns the state folder of the service `program`, such as `odoh-client`.
pub(crate) fn state(program: &str) -> PathBuf {
    installation().join(format!("{program}-state"))
}

/// Returns the log file of the service `program`.
pub(crate) fn log(program: &str) -> PathBuf {
    state(program).join(format!("{program}.log"))
}
