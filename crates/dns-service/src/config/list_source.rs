//! The keys that name block lists and allow lists, or give their rules directly.

use std::fmt;
use std::path::PathBuf;

use odoh_daemon::{ConfigError, ConfigFile};
use odoh_policy::{List, ListOptions};
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use crate::lists::selection::{ListSelection, Purpose, RemoteList, Subscription};
use crate::lists::{file as list_file, well_known};

/// An item of `block` or `allow`: a file, a URL or a well-known name, alone or in a table.
#[derive(Clone, Debug)]
pub(crate) struct ListSource {
    source: PathBuf,
    options: ListOptions,
}

/// The long form of a [`ListSource`].
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ListTable {
    source: PathBuf,
    format: Option<String>,
    #[serde(default)]
    exact: bool,
}

impl<'de> Deserialize<'de> for ListSource {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(TextOrTable)
    }
}

/// Accepts both forms. An untagged enum would hide what is wrong with a table.
struct TextOrTable;

impl<'de> Visitor<'de> for TextOrTable {
    type Value = ListSource;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a file, a URL or a well-known list in quotes, or { source = \"…\" }")
    }

    fn visit_str<E: Error>(self, source: &str) -> Result<ListSource, E> {
        Ok(ListSource { source: source.into(), options: ListOptions::default() })
    }

    fn visit_map<M: MapAccess<'de>>(self, map: M) -> Result<ListSource, M::Error> {
        let table = ListTable::deserialize(MapAccessDeserializer::new(map))?;
        let format = table.format.map(|name| name.parse()).transpose();
        let mut options = ListOptions::default();
        options.format =
            format.map_err(|problem| M::Error::custom(format!("format: {problem}")))?;
        options.exact = table.exact;
        Ok(ListSource { source: table.source, options })
    }
}

impl ListSource {
    /// Returns the list's URL and then its mirrors, or nothing if it is a file. An existing file
    /// wins over a well-known list of the same name.
    fn urls(&self, file: &ConfigFile) -> Vec<String> {
        let text = self.source.to_str().unwrap_or_default().trim();
        match well_known::urls(text) {
            Some(urls) if !file.locate(&self.source).exists() => urls,
            _ if text.contains("://") => vec![text.into()],
            _ => Vec::new(),
        }
    }

    pub(super) fn is_remote(&self, file: &ConfigFile) -> bool {
        !self.urls(file).is_empty()
    }

    /// Returns the advice for a source that is no file, and was probably not meant as one.
    fn advice_if_not_a_file(&self, file: &ConfigFile, purpose: Purpose) -> Option<String> {
        let text = self.source.to_str()?;
        let has_file_extension = [".txt", ".conf", ".list", ".rpz", ".gz", ".hosts"]
            .iter()
            .any(|extension| text.ends_with(extension));
        if has_file_extension || text.contains(['/', '\\']) || file.locate(&self.source).exists() {
            return None;
        }
        if let Some(meant) = well_known::near_miss(text) {
            return Some(format!("there is no file or list {text:?}. Did you mean {meant:?}?"));
        }
        let verb = purpose.key();
        let domain = if text.contains('.') { text } else { "a.example" };
        Some(format!(
            "{text:?} is neither a file nor a well-known list. To {verb} a domain, write \
             {verb}_rules = [{domain:?}]. The well-known lists are {}",
            well_known::names()
        ))
    }
}

/// The four keys by which a section selects its lists.
pub(super) struct ListSources<'a> {
    pub(super) block: &'a [ListSource],
    pub(super) allow: &'a [ListSource],
    pub(super) block_rules: &'a [String],
    pub(super) allow_rules: &'a [String],
}

impl ListSources<'_> {
    /// Reads the rules and the files. Errors are reported under the key `section`.
    pub(super) fn load(
        &self,
        file: &ConfigFile,
        section: &str,
    ) -> Result<ListSelection, ConfigError> {
        let mut selection = ListSelection::default();
        for (purpose, sources, rules) in [
            (Purpose::Block, self.block, self.block_rules),
            (Purpose::Allow, self.allow, self.allow_rules),
        ] {
            let key = format!("{section}.{}", purpose.key());
            if !rules.is_empty() {
                let list = own_rules(file, &format!("{key}_rules"), rules)?;
                purpose.of(&mut selection.local).push(list.into());
            }
            for (index, source) in sources.iter().enumerate() {
                let key = format!("{key}[{index}]");
                let urls =
                    source.urls(file).iter().map(|url| url.parse()).collect::<Result<Vec<_>, _>>();
                let mut urls = urls.map_err(|error| file.invalid(&key, error))?.into_iter();
                if let Some(url) = urls.next() {
                    let list = RemoteList { url, mirrors: urls.collect(), options: source.options };
                    selection.subscriptions.push(Subscription { list, purpose });
                } else if let Some(advice) = source.advice_if_not_a_file(file, purpose) {
                    return Err(file.invalid(&key, advice));
                } else {
                    let (list, _checksum) =
                        list_file::load(file, &key, &source.source, source.options)?;
                    purpose.of(&mut selection.local).push(list.into());
                }
            }
        }
        Ok(selection)
    }
}

fn own_rules(file: &ConfigFile, key: &str, rules: &[String]) -> Result<List, ConfigError> {
    let numbered: Vec<_> = file.lines_of(key).zip(rules.iter().map(String::as_str)).collect();
    List::from_own_rules(&format!("{key} in {file}"), &numbered).map_err(|(index, reason)| {
        let forms =
            r#"Rules look like "a.example", "=a.example", "ads-*.example" or "192.0.2.0/24""#;
        file.invalid(&format!("{key}[{index}]"), format!("{reason}. {forms}"))
    })
}
