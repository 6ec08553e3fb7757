//! Reading a configuration file, and saying exactly where it is wrong.

mod environment;
mod state_dir;

use std::fmt::{self, Display};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use odoh_formats::text;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use toml::de::{DeTable, DeValue};
use zeroize::Zeroizing;

use crate::fs::landlock::UsedPaths;
use crate::fs::read::{SMALL_FILE_BYTES, read_text};
use crate::fs::state::StateDir;
use environment::Overrides;

/// The operator's mistake, with its file, line and key as far as they are known.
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

/// The text of a configuration. By default it is empty, so that every key has its default.
#[derive(Clone, Default)]
pub struct ConfigFile {
    path: Option<PathBuf>,
    text: String,
    overrides: Overrides,
    /// Clones share it.
    used: Arc<Mutex<UsedPaths>>,
}

// Its lock guards only a list of paths, which a panic cannot leave half changed.
impl std::panic::UnwindSafe for ConfigFile {}
impl std::panic::RefUnwindSafe for ConfigFile {}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let mut file = Self::new(path, "");
        file.text =
            read_text(path, SMALL_FILE_BYTES).map_err(|error| file.error(None, None, error))?;
        Ok(file)
    }

    pub(crate) fn reread(&self) -> Result<Self, ConfigError> {
        let file = self.path.as_deref().map_or_else(|| Ok(Self::default()), Self::read)?;
        Ok(Self { overrides: self.overrides.clone(), ..file })
    }

    /// Lets variables such as `ODOH__CACHE__SIZE` set keys, over the file's. Others are passed by.
    pub(crate) fn with_environment(
        self,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> Self {
        Self { overrides: Overrides::among(variables), ..self }
    }

    pub(crate) fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    pub(crate) fn used_paths(&self) -> UsedPaths {
        let mut used = self.used.lock().clone();
        used.files.extend(self.path.clone());
        used
    }

    /// Lets a confined daemon write there. The folder is made before it starts.
    pub fn will_write_to(&self, state: &StateDir) {
        self.used.lock().state = Some(state.path(""));
    }

    /// As if `text` had been read from `path`.
    pub fn new(path: &Path, text: &str) -> Self {
        Self { path: Some(path.into()), text: text.into(), ..Self::default() }
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        let locate = |key, error: &toml::de::Error| {
            self.error(error.span().map(|span| span.start), key, error.message().trim_end())
        };
        let document = toml::Deserializer::parse(&self.text).map_err(|error| {
            let line = error
                .span()
                .and_then(|span| self.text.lines().nth(text::line_at(&self.text, span.start) - 1));
            locate(
                line.and_then(|line| line.split_once('=')).map(|(key, _)| key.trim().into()),
                &error,
            )
        })?;
        if self.overrides.is_empty() {
            return serde_path_to_error::deserialize(document)
                .map_err(|error| locate(Some(error.path().to_string()), error.inner()));
        }
        serde_path_to_error::deserialize(self.document()?).map_err(|error| {
            self.invalid(&error.path().to_string(), error.inner().message().trim_end())
        })
    }

    /// The file's values with the environment's over them, and without their places in the text.
    fn document(&self) -> Result<toml::Value, ConfigError> {
        let table = self
            .text
            .parse()
            .map_err(|error: toml::de::Error| self.error(None, None, error.message()))?;
        self.overrides
            .over(toml::Value::Table(table))
            .map_err(|(key, problem)| self.invalid(&key, problem))
    }

    /// Those of `keys`, such as `listen` or `cache.size`, that `other` sets differently.
    pub(crate) fn changed<'a>(&self, other: &Self, keys: &[&'a str]) -> Vec<&'a str> {
        keys.iter().copied().filter(|key| self.value(key) != other.value(key)).collect()
    }

    /// Text that changes when one of `keys` does, and not with the file's layout or comments.
    pub fn summary(&self, keys: &[&str]) -> String {
        keys.iter().filter_map(|key| Some(format!("{key}={:?};", self.value(key)?))).collect()
    }

    fn value(&self, key: &str) -> Option<toml::Value> {
        let document = self.document().ok()?;
        key.split('.').try_fold(&document, |value, part| value.get(part)).cloned()
    }

    /// Relative paths start at the file's folder.
    pub fn locate(&self, path: &Path) -> PathBuf {
        let path = self.resolve(path);
        self.used.lock().files.insert(path.clone());
        path
    }

    pub(crate) fn resolve(&self, path: &Path) -> PathBuf {
        self.path.as_deref().and_then(Path::parent).unwrap_or(Path::new("")).join(path)
    }

    /// Reads and parses a small text file that `key` names.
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

    /// Reads a text file of at most `limit` bytes that `key` names.
    pub fn load_text(&self, key: &str, path: &Path, limit: u64) -> Result<String, ConfigError> {
        let path = self.locate(path);
        read_text(&path, limit)
            .map_err(|error| self.invalid(key, format!("{}: {error}", path.display())))
    }

    /// An error about a key such as `tls.cert` or `relays[1].url`.
    pub fn invalid(&self, key: &str, problem: impl Display) -> ConfigError {
        let error = self.error(self.offset_of(key), Some(key.into()), problem);
        match self.overrides.variable_for(key) {
            Some(variable) => {
                ConfigError { file: format!("the variable {variable}"), line: None, ..error }
            }
            None => error,
        }
    }

    /// The line of each item of a list such as `routes[0].names`, and after them zeros for ever.
    pub fn lines_of(&self, key: &str) -> impl Iterator<Item = usize> + use<> {
        let offsets = self.visit(key, |value, _| {
            value.as_array().into_iter().flatten().map(|item| item.span().start).collect::<Vec<_>>()
        });
        let ends: Vec<_> = self.text.match_indices('\n').map(|(at, _)| at).collect();
        let line = move |offset| 1 + ends.partition_point(|end| *end < offset);
        offsets.into_iter().flatten().map(line).chain(std::iter::repeat(0))
    }

    /// Where the key stands, or else the nearest table around it.
    fn offset_of(&self, key: &str) -> Option<usize> {
        self.visit(key, |_, offset| offset)?
    }

    fn visit<T>(
        &self,
        key: &str,
        read: impl FnOnce(&DeValue<'_>, Option<usize>) -> T,
    ) -> Option<T> {
        let document = DeValue::Table(DeTable::parse(&self.text).ok()?.into_inner());
        let (mut value, mut offset) = (&document, None);
        for part in key.split(['.', '[', ']']).filter(|part| !part.is_empty()) {
            let inner =
                part.parse::<usize>().map_or_else(|_| value.get(part), |index| value.get(index));
            let Some(inner) = inner else { break };
            (value, offset) = (inner.get_ref(), Some(inner.span().start));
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
            problem: without_logins(&problem.to_string()),
        }
    }
}

/// A parser quotes the value that it rejects, which may be a URL with a password.
fn without_logins(problem: &str) -> String {
    let login = problem
        .split_once("://")
        .and_then(|(scheme, rest)| Some((scheme, rest.rsplit_once('@')?.1)));
    login.map_or_else(|| problem.into(), |(scheme, host)| format!("{scheme}://…@{host}"))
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

    use super::*;

    #[test]
    fn an_error_quotes_no_password() {
        let file = ConfigFile::new(Path::new("a.toml"), r#"store = "redis://:hunter@2@h:6379""#);
        let said = file.parse::<HashMap<String, u8>>().unwrap_err().to_string();
        assert!(said.contains("redis://…@h:6379") && !said.contains("hunter"), "{said}");
    }
}
