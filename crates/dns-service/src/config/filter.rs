//! The `[filter]` section.

use odoh_daemon::{ConfigError, ConfigFile};
use odoh_formats::Period;
use serde::Deserialize;

use super::groups::{self, GroupSection};
use super::list_source::{ListSource, ListSources};
use crate::lists::selection::{DeviceGroup, ListSelection};

/// The `[filter]` section: block lists, allow lists and protection against DNS rebinding.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Filter {
    block: Vec<ListSource>,
    allow: Vec<ListSource>,
    block_rules: Vec<String>,
    allow_rules: Vec<String>,
    groups: Vec<GroupSection>,
    /// Whether AAAA queries are answered with no records, for a network whose IPv6 is broken.
    pub(crate) block_aaaa: bool,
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
            block_rules: Vec::new(),
            allow_rules: Vec::new(),
            groups: Vec::new(),
            block_aaaa: false,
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
    /// Returns whether every answer is passed on as it is.
    pub fn blocks_nothing(&self) -> bool {
        let has_no_rule =
            |lists: ListSources<'_>| lists.block.is_empty() && lists.block_rules.is_empty();
        self.all_sources().all(has_no_rule) && !self.rebind_protection && !self.block_aaaa
    }

    fn sources(&self) -> ListSources<'_> {
        let Self { block, allow, block_rules, allow_rules, .. } = self;
        ListSources { block, allow, block_rules, allow_rules }
    }

    /// Returns the section's own lists, and then those of each group.
    fn all_sources(&self) -> impl Iterator<Item = ListSources<'_>> {
        [self.sources()].into_iter().chain(self.groups.iter().map(GroupSection::sources))
    }

    /// Fails if a list is named by URL, for callers that would never download it.
    pub(crate) fn refuse_urls(&self, file: &ConfigFile) -> Result<(), ConfigError> {
        let mut sources =
            self.all_sources().flat_map(|lists| lists.block.iter().chain(lists.allow));
        match sources.any(|source| source.is_remote(file)) {
            true => Err(file.invalid("filter", "expected files, as no list is downloaded here")),
            false => Ok(()),
        }
    }

    /// Reads the rules and the lists that are files, and notes the lists to download.
    pub(crate) fn load(&self, file: &ConfigFile) -> Result<ListSelection, ConfigError> {
        self.sources().load(file, "filter")
    }

    /// Does what [`load`](Self::load) does for each group of devices.
    pub(crate) fn load_groups(&self, file: &ConfigFile) -> Result<Vec<DeviceGroup>, ConfigError> {
        groups::load(file, &self.groups)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(text: &str) -> Result<ListSelection, ConfigError> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("oisd"), "a.example").unwrap();
        let file = ConfigFile::new(&folder.path().join("f.toml"), text);
        let filter = file.parse::<Filter>()?;
        filter.load_groups(&file)?;
        filter.load(&file)
    }

    #[test]
    fn a_word_names_a_list_unless_a_file_has_that_name() {
        let loaded = load("block = ['oisd', 'oisd-small', 'adguard']\nallow = ['HaGeZi']").unwrap();
        assert_eq!((loaded.local.block.iter().count(), loaded.subscriptions.len()), (1, 3));
    }

    #[test]
    fn a_mistake_in_a_list_s_name_says_what_to_write() {
        for (text, expected) in [
            ("block = ['facebook.com']", r#"write block_rules = ["facebook.com"]"#),
            ("allow = ['a.example']", r#"write allow_rules = ["a.example"]"#),
            ("block = ['hagezi-por']", r#"Did you mean "hagezi-pro"?"#),
            ("groups = [{ devices = ['::1'] }]", "groups[0].name: expected a name"),
            (
                "groups = [{ name = 'a', devices = ['10.0.0.0/8'] }, { name = 'b', devices = ['10.1.1.1/8'] }]",
                r#"groups[1].devices[0]: it is already in the group "a""#,
            ),
            ("block = ['hagezi-max']", "lists are adguard, hagezi, hagezi-light, "),
            ("block = [{ source = 'oisd', format = 'abp' }]", "expected one of domains, hosts"),
            ("block = [{ url = 'oisd' }]", "unknown field `url`"),
            ("block_rules = ['a.example', '||b.example^$client=tv']", "[1]: $client and $ctag"),
            ("block_rules = ['https://a.example/ad.js']", "only a browser can apply"),
        ] {
            let message = load(text).err().unwrap().to_string();
            assert!(message.contains(expected), "{message}");
        }
    }
}
