//! Reads and writes text values under `HKEY_LOCAL_MACHINE`.

use std::io::{self, ErrorKind};

use windows_registry::LOCAL_MACHINE;

use crate::error::Error;

/// Returns a value's text, or `None` if there is no such value.
pub(crate) fn read(key: &str, name: &str) -> Result<Option<String>, Error> {
    if_found(key, LOCAL_MACHINE.open(key).and_then(|key| key.get_string(name)))
}

/// Sets a value, or removes it if `text` is `None`. If the key is gone, as that of an uninstalled
/// adapter is, nothing is done.
pub(crate) fn write(key: &str, name: &str, text: Option<&str>) -> Result<(), Error> {
    let written = LOCAL_MACHINE.options().write().open(key).and_then(|key| match text {
        Some(text) => key.set_string(name, text),
        None => key.remove_value(name),
    });
    if_found(key, written).map(drop)
}

fn if_found<T>(key: &str, outcome: windows_registry::Result<T>) -> Result<Option<T>, Error> {
    match outcome.map_err(io::Error::from) {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => {
            Err(Error::File { path: format!(r"HKLM\{key}").into(), problem: error.to_string() })
        }
    }
}
