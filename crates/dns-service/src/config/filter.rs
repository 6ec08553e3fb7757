//! The `[filter]` section.

use std::path::{Path, PathBuf};

use odoh_daemon::{ConfigError, ConfigFile};
use odoh_formats::Period;
use odoh_policy::Lists;
use serde::Deserialize;

use crate::lists::file as list_file;
use crate::lists::subscription::{Purpose, Subscription};

/// Published block lists that a configuration can name in one word, with their URLs.
const WELL_KNOWN: [(&str, &str); 7] = [
    ("hagezi", "https://raw.githubusercontent.com/hagezi/dns-blocklists/main/adblock/multi.txt"),
    (
        "hagezi-light",
        "https://raw.githubusercontent.com/hagezi/dns-blocklists/main/adblock/light.txt",
    ),
    ("hagezi-pro", "https://raw.githubusercontent.com/hagezi/dns-blocklists/main/adblock/pro.txt"),
    ("hagezi-tif", "https://raw.githubusercontent.com/hagezi/dns-blocklists/main/adblock/tif.txt"),
    ("stevenblack", "https://raw.githubusercontent.com/StevenBlack/hosts/master/hosts"),
    ("oisd", "https://big.oisd.nl/"),
    ("oisd-small", "https://small.oisd.nl/"),
];

/// The `[filter]` section: block lists, allow lists and protection against DNS rebinding.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Filter {
    block: Vec<PathBuf>,
    allow: Vec<PathBuf>,
    pub(crate) refresh_every: Period,
    pub(crate) blocked_answer: BlockedAnswer,
    /// Whether private addresses are removed from the answers for public names.
    pub rebind_protection: bool,
    pub(crate) rebind_exceptions: Vec<String>,
    /// Whether `use-application-dns.net` gets NXDOMAIN, which tells Firefox to use this resolver
    /// instead of its own DoH provider.
    pub disable_firefox_doh: bool,
}

impl Default for Filter {
    fn default() -> Self {
        Self {
            block: Vec::new(),
            allow: Vec::new(),
            refresh_every: Period::seconds(86_400),
            blocked_answer: BlockedAnswer::Nxdomain,
            rebind_protection: false,
            rebind_exceptions: Vec::new(),
            disable_firefox_doh: false,
        }
    }
}

/// The reply that a blocked name gets.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum BlockedAnswer {
    #[serde(alias = "NXDOMAIN")]
    Nxdomain,
    /// The unspecified address, `0.0.0.0` or `::`.
    Null,
    #[serde(alias = "REFUSED")]
    Refused,
}

impl Filter {
    /// Returns whether there is neither a block list nor rebinding protection.
    pub fn blocks_nothing(&self) -> bool {
        self.block.is_empty() && !self.rebind_protection
    }

    /// Fails if a list is named by URL, for callers that would never download it.
    pub(crate) fn refuse_urls(&self, file: &ConfigFile) -> Result<(), ConfigError> {
        match self.block.iter().chain(&self.allow).any(|source| url_of(source, file).is_some()) {
            true => Err(file.invalid("filter", "expected files, as no list is downloaded here")),
            false => Ok(()),
        }
    }

    /// Reads the lists that are files, and returns the others as subscriptions to download.
    pub(crate) fn load(
        &self,
        file: &ConfigFile,
    ) -> Result<(Lists, Vec<Subscription>), ConfigError> {
        let mut lists = Lists::default();
        let mut subscriptions = Vec::new();
        for (purpose, key, sources) in
            [(Purpose::Block, "block", &self.block), (Purpose::Allow, "allow", &self.allow)]
        {
            for (index, source) in sources.iter().enumerate() {
                let key = format!("filter.{key}[{index}]");
                match url_of(source, file).map(str::parse) {
                    Some(Ok(url)) => subscriptions.push(Subscription { url, purpose }),
                    Some(Err(error)) => return Err(file.invalid(&key, error)),
                    None => {
                        let (list, _checksum) = list_file::load(file, &key, source)?;
                        purpose.of(&mut lists).push(list.into());
                    }
                }
            }
        }
        Ok((lists, subscriptions))
    }
}

/// Returns the URL that `source` stands for, or `None` if it is a file. An existing file wins over
/// a well-known list of the same name.
fn url_of<'a>(source: &'a Path, file: &ConfigFile) -> Option<&'a str> {
    let text = source.to_str()?.trim();
    let known = WELL_KNOWN.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
    match known {
        Some((_, url)) if !file.locate(source).exists() => Some(url),
        _ => text.contains("://").then_some(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_word_names_a_list_unless_a_file_has_that_name() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("oisd"), "a.example").unwrap();
        let words = WELL_KNOWN.map(|(word, _)| word);
        let file = ConfigFile::new(
            &folder.path().join("f.toml"),
            &format!("block = {words:?}\nallow = ['HaGeZi']"),
        );
        let (lists, subscriptions) = file.parse::<Filter>().unwrap().load(&file).unwrap();
        assert_eq!((lists.block.iter().count(), subscriptions.len()), (1, WELL_KNOWN.len()));
    }
}
