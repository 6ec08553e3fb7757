//! Reads a configuration file, and reports errors with their line and key.

mod environment;
pub(crate) mod search;
mod state_dir;
pub(crate) mod windows_folders;
mod wording;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use odoh_formats::text;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde_path_to_error::Segment;
use toml::de::{DeTable, DeValue};
use zeroize::Zeroizing;

use crate::fs::landlock::UsedPaths;
use crate::fs::read::{SMALL_FILE_BYTES, read_text};
use crate::fs::state::StateDir;
use environment::Overrides;

/// A mistake in the configuration, with its file, line and key as far as they are known.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct ConfigError {
    file: String,
    line: Option<usize>,
    key: Option<String>,
    problem: String,
}

impl Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.file)?;
        self.line.iter().try_for_each(|line| write!(f, ", line {line}"))?;
        self.key.iter().try_for_each(|key| write!(f, ": {key}"))?;
        write!(f, ": {}", self.problem)
    }
}

/// The TOML text of a configuration, with its path and any overrides from the environment.
///
/// The default value is an empty configuration, in which every key has its default.
#[derive(Clone, Default)]
pub struct ConfigFile {
    path: Option<PathBuf>,
    text: String,
    overrides: Overrides,
    /// The paths to keep accessible under Landlock, collected while loading. Clones share them.
    used: Arc<Mutex<UsedPaths>>,
}

// The mutex guards only a list of paths, which a panic cannot leave half changed.
impl std::panic::UnwindSafe for ConfigFile {}
impl std::panic::RefUnwindSafe for ConfigFile {}

impl ConfigFile {
    /// Reads the file at `path`, without parsing it yet.
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let mut file = Self::new(path, "");
        file.text =
            read_text(path, SMALL_FILE_BYTES).map_err(|error| file.error(None, None, error))?;
        Ok(file)
    }

    pub(crate) fn read_or_default(path: Option<&Path>) -> Result<Self, ConfigError> {
        path.map_or_else(|| Ok(Self::default()), Self::read)
    }

    /// Reads the file again, and keeps the overrides from the environment.
    pub(crate) fn reread(&self) -> Result<Self, ConfigError> {
        let file = Self::read_or_default(self.path())?;
        Ok(Self { overrides: self.overrides.clone(), ..file })
    }

    /// Lets variables such as `ODOH__CACHE__SIZE` override keys. Other variables are ignored.
    pub(crate) fn with_environment(
        self,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> Self {
        Self { overrides: Overrides::from_variables(variables), ..self }
    }

    pub(crate) fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    pub(crate) fn used_paths(&self) -> UsedPaths {
        let mut used = self.used.lock().clone();
        used.files.extend(self.path.clone());
        used
    }

    /// Records that the daemon writes to `state`, so that the folder is created at start-up and
    /// stays writable under Landlock.
    pub fn will_write_to(&self, state: &StateDir) {
        self.used.lock().state = Some(state.path(""));
    }

    /// Creates a configuration from `text`, as if that had been read from `path`.
    pub fn new(path: &Path, text: &str) -> Self {
        Self { path: Some(path.into()), text: text.into(), ..Self::default() }
    }

    /// Deserializes the configuration, with the environment's overrides applied.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        let deserialize = |document| serde_path_to_error::deserialize::<_, T>(document);
        deserialize(to_json(self.document()?))
            .map_err(|error| self.mismatch(&error, &|document| deserialize(document).err()))
    }

    /// Creates the error for a value that does not fit the configuration's types.
    fn mismatch(&self, error: &wording::SerdeError, check: wording::Check<'_>) -> ConfigError {
        let document = self.document().map(to_json).unwrap_or_default();
        let (path, problem) = wording::reword(error, &document, check);
        // A key of a map, such as a host name, may have dots in it, so the path is not split again.
        let parts = path.iter().map(|segment| match segment {
            Segment::Seq { index } => index.to_string(),
            other => other.to_string(),
        });
        let offset = self.visit(parts, |_, offset| offset).flatten();
        self.invalid_at(offset, &wording::key_of(&path), &problem)
    }

    /// Creates the error for text that is not TOML.
    fn syntax_error(&self, error: &toml::de::Error) -> ConfigError {
        let offset = error.span().map(|span| span.start);
        let line = offset.and_then(|at| self.text.lines().nth(text::line_at(&self.text, at) - 1));
        // A syntax error has no key, so the text before the `=` on its line stands in.
        let key = line.and_then(|line| line.split_once('=')).map(|(key, _)| key.trim().into());
        let mut problem = error.message().trim_end().to_owned();
        if problem == "duplicate key" && line.is_some_and(|line| line.trim().starts_with('[')) {
            problem += ": an earlier line already sets a key of this section. Put them together";
        }
        self.error(offset, key, problem)
    }

    /// Returns the file's values with the overrides applied, and without positions in the text.
    fn document(&self) -> Result<toml::Value, ConfigError> {
        let table = self.text.parse().map_err(|error| self.syntax_error(&error))?;
        self.overrides
            .apply_to(toml::Value::Table(table))
            .map_err(|(key, problem)| self.invalid(&key, problem))
    }

    /// Returns each of `keys`, such as `listen` or `cache.size`, that `other` sets differently.
    pub(crate) fn changed_keys<'a>(&self, other: &Self, keys: &[&'a str]) -> Vec<&'a str> {
        keys.iter().copied().filter(|key| self.value(key) != other.value(key)).collect()
    }

    /// Returns every key that `other` sets differently, such as `relays` or `cache.size`.
    pub(crate) fn differences(&self, other: &Self) -> Vec<String> {
        let ours = self.values_by_key();
        let theirs = other.values_by_key();
        let keys: BTreeSet<_> = ours.keys().chain(theirs.keys()).collect();
        keys.into_iter().filter(|key| ours.get(*key) != theirs.get(*key)).cloned().collect()
    }

    /// Returns the values at the top level, with each section replaced by its own keys.
    fn values_by_key(&self) -> BTreeMap<String, toml::Value> {
        let Ok(toml::Value::Table(document)) = self.document() else { return BTreeMap::new() };
        let mut values = BTreeMap::new();
        for (name, value) in document {
            match value {
                toml::Value::Table(section) => values.extend(
                    section.into_iter().map(|(key, value)| (format!("{name}.{key}"), value)),
                ),
                value => values.extend([(name, value)]),
            }
        }
        values
    }

    /// Returns a fingerprint of `keys`: text that changes with their values, but not with the
    /// file's layout or comments.
    pub fn summary(&self, keys: &[&str]) -> String {
        keys.iter().filter_map(|key| Some(format!("{key}={:?};", self.value(key)?))).collect()
    }

    fn value(&self, key: &str) -> Option<toml::Value> {
        let document = self.document().ok()?;
        key.split('.').try_fold(&document, |value, part| value.get(part)).cloned()
    }

    /// Resolves `path` against the configuration file's folder, and records that it must stay
    /// readable under Landlock.
    pub fn locate(&self, path: &Path) -> PathBuf {
        let path = self.resolve(path);
        self.used.lock().files.insert(path.clone());
        path
    }

    pub(crate) fn resolve(&self, path: &Path) -> PathBuf {
        self.path.as_deref().and_then(Path::parent).unwrap_or(Path::new("")).join(path)
    }

    /// Reads and parses the small text file at `path`. An error is attributed to `key`.
    ///
    /// The text is wiped afterwards, because it may hold a secret.
    pub fn load<T, E: Display>(
        &self,
        key: &str,
        path: &Path,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<T, ConfigError> {
        let text = Zeroizing::new(self.load_text(key, path, SMALL_FILE_BYTES)?);
        parse(&text).map_err(|problem| {
            self.invalid(key, format!("{}: {problem}", self.locate(path).display()))
        })
    }

    /// Reads the text file at `path`, of at most `limit` bytes. An error is attributed to `key`.
    pub fn load_text(&self, key: &str, path: &Path, limit: u64) -> Result<String, ConfigError> {
        let path = self.locate(path);
        read_text(&path, limit)
            .map_err(|error| self.invalid(key, format!("{}: {error}", path.display())))
    }

    /// Creates an error about a key such as `tls.cert` or `relays[1].url`, which names the line
    /// or the environment variable that sets the key.
    pub fn invalid(&self, key: &str, problem: impl Display) -> ConfigError {
        let offset = self.visit(parts_of(key), |_, offset| offset).flatten();
        self.invalid_at(offset, key, &problem)
    }

    fn invalid_at(&self, offset: Option<usize>, key: &str, problem: &dyn Display) -> ConfigError {
        let error = self.error(offset, Some(key.into()), problem);
        match self.overrides.variable_for(key) {
            Some(variable) => {
                ConfigError { file: format!("the variable {variable}"), line: None, ..error }
            }
            None => error,
        }
    }

    /// Returns the line number of each item of an array such as `routes[0].names`.
    ///
    /// Endless zeros follow, so that zipping loses no item that came from the environment.
    pub fn lines_of(&self, key: &str) -> impl Iterator<Item = usize> + use<> {
        let offsets = self.visit(parts_of(key), |value, _| {
            value.as_array().into_iter().flatten().map(|item| item.span().start).collect::<Vec<_>>()
        });
        let ends: Vec<_> = self.text.match_indices('\n').map(|(at, _)| at).collect();
        let line = move |offset| 1 + ends.partition_point(|end| *end < offset);
        offsets.into_iter().flatten().map(line).chain(std::iter::repeat(0))
    }

    /// Follows a key's `parts` as far as the text has them, and calls `read` with that value and
    /// its byte offset.
    fn visit<T>(
        &self,
        parts: impl Iterator<Item = String>,
        read: impl FnOnce(&DeValue<'_>, Option<usize>) -> T,
    ) -> Option<T> {
        let document = DeValue::Table(DeTable::parse(&self.text).ok()?.into_inner());
        let mut value = &document;
        let mut offset = None;
        for part in parts {
            let item = part.parse::<usize>().ok().and_then(|index| value.get(index));
            let inner = item.or_else(|| value.get(&*part));
            let Some(inner) = inner else { break };
            value = inner.get_ref();
            offset = Some(inner.span().start);
        }
        Some(read(value, offset))
    }

    fn error(
        &self,
        offset: Option<usize>,
        key: Option<String>,
        problem: impl Display,
    ) -> ConfigError {
        let line = offset.map(|offset| text::line_at(&self.text, offset));
        ConfigError {
            file: self.to_string(),
            line,
            key,
            problem: redact_userinfo(&problem.to_string()),
        }
    }
}

/// Splits a key such as `relays[1].url` into its parts.
fn parts_of(key: &str) -> impl Iterator<Item = String> {
    key.split(['.', '[', ']']).filter(|part| !part.is_empty()).map(String::from)
}

/// Converts a TOML value to JSON.
///
/// Serde compiles each configuration type once for each deserializer. TOML's values take several
/// of them and JSON's take fewer, which makes a large difference to the daemons' build time.
fn to_json(value: toml::Value) -> serde_json::Value {
    use toml::Value;
    match value {
        Value::String(text) => text.into(),
        Value::Integer(number) => number.into(),
        Value::Float(number) if number.is_finite() => number.into(),
        Value::Boolean(flag) => flag.into(),
        Value::Array(items) => items.into_iter().map(to_json).collect(),
        Value::Table(table) => table.into_iter().map(|(key, item)| (key, to_json(item))).collect(),
        // JSON lacks these. As null, they would be taken for an absent key.
        Value::Float(number) => number.to_string().into(),
        Value::Datetime(time) => time.to_string().into(),
    }
}

/// Hides the user name and password of a URL in an error message. Parsers quote the value that
/// they reject, and the message goes to the log.
fn redact_userinfo(problem: &str) -> String {
    if let Some((before, rest)) = problem.split_once("://")
        && let Some((_userinfo, after)) = rest.rsplit_once('@')
    {
        return format!("{before}://…@{after}");
    }
    problem.into()
}

impl Display for ConfigFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.path {
            Some(path) => path.display().fmt(f),
            None => f.write_str("the default configuration"),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use serde::Deserialize;

    use super::*;

    #[test]
    fn an_error_quotes_no_password() {
        let file = ConfigFile::new(Path::new("a.toml"), r#"store = "redis://:hunter@2@h:6379""#);
        let message = file.parse::<HashMap<String, u8>>().unwrap_err().to_string();
        assert!(message.contains("redis://…@h:6379") && !message.contains("hunter"), "{message}");
    }

    #[derive(Debug, Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Config {
        size: String,
        limits: BTreeMap<String, u8>,
        relays: Vec<BTreeMap<String, String>>,
    }

    fn parse(text: &str, variables: &str) -> String {
        let pairs = variables.split(' ').filter_map(|pair| pair.split_once('='));
        let file = ConfigFile::new("f.toml".as_ref(), text)
            .with_environment(pairs.map(|(k, v)| (k.into(), v.into())));
        let show = |Config { size, limits, relays }| {
            format!("{size} {limits:?} {relays:?}").replace('"', "")
        };
        file.parse().map_or_else(|error| error.to_string(), show)
    }

    #[test]
    fn an_error_names_the_line_of_its_key() {
        for (text, expected) in [
            ("[limits]\n'a.b' = 1\n'c.d' = 'many'", "f.toml, line 3: limits.c.d: expected a whole"),
            ("[limits]\n1 = 1\n2 = nan", "f.toml, line 3: limits.2: expected a whole"),
            ("[[relays]]\n[[relays]]\nurl = 1", "f.toml, line 3: relays[1].url: expected text"),
            ("limits.a = 1\n[limits]", "f.toml, line 2: duplicate key: an earlier line"),
            ("\nsise = 'a'", "f.toml, line 2: sise: unknown field"),
            ("\n\nsize = 'a", "f.toml, line 3: size: "),
        ] {
            assert!(parse(text, "").starts_with(expected), "{}", parse(text, ""));
        }
    }

    #[test]
    fn a_variable_sets_any_key_and_is_named_if_it_is_wrong() {
        let file = "size = 'a'\nlimits.x = 1\nrelays = [{ url = 'r' }]";
        for (text, variables, expected) in [
            (file, "ODOH_BIN=x ODOH_TARGET_PORT=1", "a {x: 1} [{url: r}]"),
            (file, "ODOH__SIZE=64MiB ODOH__LIMITS__MAX_Y=2", "64MiB {max_y: 2, x: 1} [{url: r}]"),
            (
                file,
                "ODOH__RELAYS__1__URL=https://s ODOH__RELAYS__0__A='7'",
                "a {x: 1} [{a: 7, url: r}, {url: https://s}]",
            ),
            ("", "ODOH__RELAYS__0__URL=s", " {} [{url: s}]"),
            (file, "ODOH__RELAYS__0__A=b ODOH__RELAYS=[{url='t'}]", "a {x: 1} [{a: b, url: t}]"),
            (file, "ODOH__SISE=1", "the variable ODOH__SISE: sise: unknown field"),
            (
                file,
                "ODOH__LIMITS__X=many",
                "the variable ODOH__LIMITS__X: limits.x: expected a whole",
            ),
            (
                file,
                "ODOH__RELAYS__5__URL=s",
                "the variable ODOH__RELAYS__5__URL: relays.5.url: expected items",
            ),
            (
                file,
                "ODOH__SIZE__A=1",
                "the variable ODOH__SIZE__A: size.a: this key has no such part",
            ),
            ("\nlimits.x = 'many'", "ODOH__SIZE=a", "f.toml, line 2: limits.x: expected a whole"),
        ] {
            assert!(parse(text, variables).starts_with(expected), "{}", parse(text, variables));
        }
    }
}
