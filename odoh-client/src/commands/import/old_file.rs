//! A `dnscrypt-proxy.toml`, from which each setting is taken as it is converted.

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

use odoh_formats::text::line_at;
use serde::de::DeserializeOwned;
use toml::{Table, Value};

/// A function that reads a text file.
pub(crate) type ReadFile<'a> = &'a dyn Fn(&Path) -> io::Result<String>;

/// What there is in place of some settings that have no equivalent.
const ALTERNATIVES: [(&str, &str); 10] = [
    ("dnscrypt_servers", "only ODoH is used"),
    ("doh_servers", "only ODoH is used"),
    ("log_level", "see --log-level"),
    ("max_clients", "see limits.requests_per_second"),
    ("user_name", "the service runs as a user of its own"),
    ("monitoring_ui", "listen.admin serves a dashboard"),
    ("query_log", "names are never logged, but the dashboard can show recent ones"),
    ("nx_log", "names are never logged, but the dashboard can show recent ones"),
    ("captive_portals", "see `odoh-client portal`"),
    ("schedules", "rules with a schedule are skipped"),
];

/// The settings that have not been taken yet, and the notes on those that have.
pub(super) struct OldFile<'a> {
    rest: Table,
    folder: &'a Path,
    read: ReadFile<'a>,
    notes: Vec<String>,
}

impl<'a> OldFile<'a> {
    pub(super) fn parse(text: &str, folder: &'a Path, read: ReadFile<'a>) -> Result<Self, String> {
        let rest: Table = text.parse().map_err(|error: toml::de::Error| {
            let line = line_at(text, error.span().map_or(0, |span| span.start));
            format!("line {line}: {}", error.message().trim_end())
        })?;
        let is_known = |key: &str| {
            matches!(
                key,
                "listen_addresses" | "server_names" | "sources" | "static" | "odoh_servers"
            )
        };
        if !rest.keys().any(|key| is_known(key)) {
            return Err(
                "expected a dnscrypt-proxy.toml, but it has no address and no server".into()
            );
        }
        Ok(Self { rest, folder, read, notes: Vec::new() })
    }

    /// Takes the setting at `path`, such as `["sources", name, "urls"]`, out of the file.
    pub(super) fn take<T: DeserializeOwned>(&mut self, path: &[&str]) -> Option<T> {
        let (key, tables) = path.split_last()?;
        let mut table = &mut self.rest;
        for name in tables {
            table = table.get_mut(*name)?.as_table_mut()?;
        }
        let value = table.remove(*key)?;
        let parsed = value.try_into().ok();
        if parsed.is_none() {
            self.note(path.join("."), "left out, as its value has the wrong type");
        }
        parsed
    }

    /// Takes a setting that names a file, and returns the file's absolute path.
    pub(super) fn take_path(&mut self, path: &[&str]) -> Option<PathBuf> {
        let name = self.take::<String>(path).filter(|name| !name.is_empty())?;
        Some(self.folder.join(name))
    }

    /// Returns whether a setting or section at the top level has yet to be taken.
    pub(super) fn has(&self, key: &str) -> bool {
        self.rest.contains_key(key)
    }

    /// Returns the names of the tables within `section`.
    pub(super) fn names_in(&self, section: &str) -> Vec<String> {
        let tables = self.rest.get(section).and_then(Value::as_table);
        tables.into_iter().flat_map(Table::keys).cloned().collect()
    }

    pub(super) fn read(&self, path: &Path) -> io::Result<String> {
        (self.read)(path)
    }

    /// Tells the user about a setting. Its value is not shown, as it may be a secret.
    pub(super) fn note(&mut self, subject: impl Display, text: impl Display) {
        self.notes.push(format!("{subject}: {text}").replace(char::is_control, " "));
    }

    /// Returns the notes, with one more for each setting that has not been taken.
    pub(super) fn into_notes(mut self) -> Vec<String> {
        for (name, value) in std::mem::take(&mut self.rest) {
            let alternative = ALTERNATIVES.iter().find(|(known, _)| *known == name);
            let text = alternative.map(|(_, text)| format!("has no equivalent: {text}"));
            for key in keys_within(name, value) {
                self.note(key, text.as_deref().unwrap_or("has no equivalent"));
            }
        }
        self.notes
    }
}

/// Returns the key of each setting in a table, or else `key` itself. The parser bounds the depth.
fn keys_within(key: String, value: Value) -> Vec<String> {
    let Value::Table(table) = value else { return vec![key] };
    table
        .into_iter()
        .flat_map(|(name, value)| keys_within(format!("{key}.{name}"), value))
        .collect()
}
