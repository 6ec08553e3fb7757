//! `[filter]`.

use std::path::{Path, PathBuf};

use odoh_daemon::{ConfigError, ConfigFile};
use odoh_formats::Period;
use odoh_policy::Lists;
use serde::Deserialize;

use crate::lists::file as list_file;
use crate::lists::subscription::{Purpose, Subscription};

/// Lists that can be named in one word.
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

/// `[filter]`
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Filter {
    block: Vec<PathBuf>,
    allow: Vec<PathBuf>,
    pub(crate) refresh_every: Period,
    pub(crate) blocked_answer: BlockedAnswer,
    pub rebind_protection: bool,
    pub(crate) rebind_exceptions: Vec<String>,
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

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum BlockedAnswer {
    #[serde(alias = "NXDOMAIN")]
    Nxdomain,
    /// `0.0.0.0` or `::`.
    Null,
    #[serde(alias = "REFUSED")]
    Refused,
}

impl Filter {
    pub fn blocks_nothing(&self) -> bool {
        self.block.is_empty() && !self.rebind_protection
    }

    /// They must all be files.
    pub fn load_lists(&self, file: &ConfigFile) -> Result<Lists, ConfigError> {
        self.refuse_urls(file)?;
        Ok(self.load(file)?.0)
    }

    /// For a caller that would never download them.
    pub(crate) fn refuse_urls(&self, file: &ConfigFile) -> Result<(), ConfigError> {
        match self.block.iter().chain(&self.allow).any(|source| url_of(source, file).is_some()) {
            true => Err(file.invalid("filter", "expected files, as no list is downloaded here")),
            false => Ok(()),
        }
    }

    pub(crate) fn load(
        &self,
        file: &ConfigFile,
    ) -> Result<(Lists, Vec<Subscription>), ConfigError> {
        let (mut lists, mut subscriptions) = (Lists::default(), Vec::new());
        for (purpose, key, sources) in
            [(Purpose::Block, "block", &self.block), (Purpose::Allow, "allow", &self.allow)]
        {
            for (index, source) in sources.iter().enumerate() {
                let key = format!("filter.{key}[{index}]");
                match url_of(source, file).map(str::parse) {
                    Some(Ok(url)) => subscriptions.push(Subscription { url, purpose }),
                    Some(Err(error)) => return Err(file.invalid(&key, error)),
                    None => {
                        purpose.of(&mut lists).push(list_file::load(file, &key, source)?.0.into())
                    }
                }
            }
        }
        Ok((lists, subscriptions))
    }
}

/// A file of that name wins over a well-known list.
fn url_of<'a>(source: &'a Path, file: &ConfigFile) -> Option<&'a str> {
    let text = source.to_str()?.trim();
    let known = WELL_KNOWN.iter().find(|(word, _)| word.eq_ignore_ascii_case(text));
    let known = known.filter(|_| !file.locate(source).exists()).map(|(_, url)| *url);
    known.or(text.contains("://").then_some(text))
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
