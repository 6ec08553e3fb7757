//! Server lists: lists of relays and targets, in DNSCrypt's format and signed with minisign.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use minisign_verify::{PublicKey, Signature};
use odoh_daemon::{ConfigError, ConfigFile, StateDir, StateError, StateFile, read_small};
use odoh_formats::{Period, Stamp, StampKind};
use odoh_resolver::{Clock, SystemClock};
use odoh_transport::Url;
use odoh_transport::client::{Client, Fetch, FetchError};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::servers::endpoint::Location;

/// The size limit of a downloaded server list. DNSCrypt's largest has about 400 KiB.
const MAX_LIST_BYTES: usize = 2 << 20;
/// The pause after the first failed download. It doubles with each further failure.
const MIN_RETRY_PAUSE: Duration = Duration::from_secs(1);
/// The longest pause between failed downloads while an older copy is in use.
const MAX_RETRY_PAUSE: Duration = Duration::from_secs(900);
/// The longest pause while there is no copy. It is short, as there may be no path without one.
const MAX_RETRY_PAUSE_WITHOUT_COPY: Duration = Duration::from_secs(30);
/// The most skipped entries that are reported. A list of another protocol has hundreds.
const MAX_REPORTED_ENTRIES: usize = 10;
/// The default of `refresh_every`. Public servers come and go over weeks.
const DEFAULT_REFRESH: Period = Period::seconds(86_400);

/// One entry of `[[lists]]`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ServerListSection {
    /// Mirrors of one list: https URLs or files. Each has its signature beside it, in `.minisig`.
    sources: Vec<String>,
    minisign_key: String,
    require: Option<Vec<Property>>,
    /// The names of the entries that may be used, if not all. A `*` at the end matches any rest.
    only: Option<Vec<String>>,
    /// The names of the entries that are never used, in the same form.
    #[serde(default)]
    exclude: Vec<String>,
    refresh_every: Option<Period>,
}

/// A property that a server's stamp may claim, and that `require` may ask for.
#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Property {
    Dnssec,
    NoLogs,
    NoFilter,
}

impl Property {
    /// Returns this property's bit in a stamp.
    fn bit(self) -> u64 {
        match self {
            Self::Dnssec => Stamp::DNSSEC,
            Self::NoLogs => Stamp::NO_LOGS,
            Self::NoFilter => Stamp::NO_FILTER,
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ServerListError {
    #[error(transparent)]
    File(#[from] std::io::Error),
    #[error(transparent)]
    Fetch(#[from] FetchError),
    #[error("the server answered {0}")]
    Status(http::StatusCode),
    #[error("the signature is not a valid one by minisign_key")]
    Signature,
    #[error("it is older than the copy that we have")]
    Rollback,
}

enum Source {
    File(PathBuf),
    Url(Url),
}

/// One version of a server list, with its signature.
#[derive(Clone, Serialize, Deserialize)]
struct SignedCopy {
    text: String,
    signature: String,
    /// When the copy was fetched, in seconds since 1970.
    fetched: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    /// The last good copy of each server list, keyed by the list's first source.
    lists: BTreeMap<String, SignedCopy>,
}

impl StateFile for Saved {
    const NAME: &str = "lists.json";
    const VERSION: u32 = 1;
}

/// A configured server list, and its current copy.
pub(crate) struct ServerList {
    /// The first source, which identifies the server list in the log and the state file.
    name: String,
    sources: Vec<Source>,
    key: PublicKey,
    /// The property bits that an entry's stamp must have.
    required: u64,
    only: Option<Vec<String>>,
    exclude: Vec<String>,
    refresh_every: Duration,
    /// The newest copy whose signature has been verified.
    copy: Mutex<Option<SignedCopy>>,
}

impl SignedCopy {
    fn new(text: &[u8], signature: &[u8]) -> Result<Self, ServerListError> {
        let text = String::from_utf8(text.into()).map_err(|_| ServerListError::Signature)?;
        Ok(Self {
            text,
            signature: odoh_formats::text::decode(signature),
            fetched: SystemClock.unix_time(),
        })
    }

    /// Verifies the signature, and returns the time of signing from its trusted comment. Both of
    /// minisign's modes, legacy and prehashed, are accepted.
    fn verify(&self, key: &PublicKey) -> Result<u64, ServerListError> {
        let signature =
            Signature::decode(&self.signature).map_err(|_| ServerListError::Signature)?;
        key.verify(self.text.as_bytes(), &signature, true)
            .map_err(|_| ServerListError::Signature)?;
        let mut words = signature.trusted_comment().split_whitespace();
        Ok(words.find_map(|word| word.strip_prefix("timestamp:")?.parse().ok()).unwrap_or(0))
    }
}

impl ServerList {
    /// Checks one entry of `[[lists]]`. If its first source is a file, reads and verifies that too.
    pub(crate) fn load(
        file: &ConfigFile,
        key: &str,
        section: ServerListSection,
    ) -> Result<Self, ConfigError> {
        let invalid = |part: &str, problem: &dyn std::fmt::Display| {
            file.invalid(&format!("{key}.{part}"), problem)
        };
        let source = |text: &String| match text.contains("://") {
            true => {
                text.trim().parse().map(Source::Url).map_err(|error| invalid("sources", &error))
            }
            false => Ok(Source::File(file.locate(text.as_ref()))),
        };
        let name = section
            .sources
            .first()
            .ok_or_else(|| invalid("sources", &"expected a URL or a file"))?;
        let required =
            section.require.unwrap_or(vec![Property::Dnssec, Property::NoLogs, Property::NoFilter]);
        let list = Self {
            name: name.clone(),
            sources: section.sources.iter().map(source).collect::<Result<_, _>>()?,
            key: PublicKey::from_base64(section.minisign_key.trim())
                .map_err(|_| invalid("minisign_key", &"expected a minisign public key"))?,
            required: required.into_iter().fold(0, |bits, property| bits | property.bit()),
            only: section.only,
            exclude: section.exclude,
            refresh_every: section.refresh_every.unwrap_or(DEFAULT_REFRESH).0.max(MIN_RETRY_PAUSE),
            copy: Mutex::default(),
        };
        if let Some(Source::File(path)) = list.sources.first() {
            let accepted = read(path).and_then(|copy| list.accept(copy));
            accepted
                .map_err(|error| invalid("sources", &format!("{}: {error}", path.display())))?;
        }
        Ok(list)
    }

    /// Makes `fresh` the current copy, if its signature is valid and no older than the current
    /// one's.
    ///
    /// An old copy has a valid signature too, but may name a server that has since been sold.
    fn accept(&self, fresh: SignedCopy) -> Result<(), ServerListError> {
        let signed_at = fresh.verify(&self.key)?;
        let mut held = self.copy.lock();
        let held_signed_at = held.as_ref().and_then(|held| held.verify(&self.key).ok());
        if held_signed_at.is_some_and(|held_signed_at| held_signed_at > signed_at) {
            return Err(ServerListError::Rollback);
        }
        let is_news = held.as_ref().is_none_or(|held| held.text != fresh.text);
        if is_news {
            self.warn_of_unknown_names(&fresh.text);
            self.skipped_entries(&fresh.text)
                .iter()
                .for_each(|problem| tracing::warn!("{problem}"));
        }
        *held = Some(fresh);
        Ok(())
    }

    /// Logs each name under `only` or `exclude` that matches no entry. It may be misspelt.
    fn warn_of_unknown_names(&self, text: &str) {
        for pattern in self.only.iter().flatten().chain(&self.exclude) {
            if !named_stamps(text).any(|(name, _)| matches_name(pattern, name)) {
                tracing::warn!("the server list {} has no entry named {pattern:?}", self.name);
            }
        }
    }

    /// Describes the entries in the current copy that cannot be used, for `doctor`.
    pub(crate) fn problems(&self) -> Vec<String> {
        self.copy.lock().iter().flat_map(|copy| self.skipped_entries(&copy.text)).collect()
    }

    /// Describes each chosen entry that is unreadable, and each under `only` that lacks a required
    /// property. Other entries that lack one are left out on purpose.
    fn skipped_entries(&self, text: &str) -> Vec<String> {
        let problem = |(name, stamp): (&str, &str)| {
            let problem = match stamp.parse::<Location>() {
                Err(error) => format!("{error}. Tell the list's publisher, or add it to `exclude`"),
                Ok(location) if self.only.is_some() && !self.has_required_properties(&location) => {
                    "it does not claim all that `require` asks for. Shorten `require` to use it"
                        .into()
                }
                Ok(_) => return None,
            };
            Some(format!(
                "the entry {name:?} of the server list {} is skipped: {problem}",
                self.name
            ))
        };
        let chosen = named_stamps(text).filter(|(name, _)| self.is_chosen(name));
        chosen.filter_map(problem).take(MAX_REPORTED_ENTRIES).collect()
    }

    fn has_required_properties(&self, location: &Location) -> bool {
        location.stamp.as_ref().is_some_and(|stamp| {
            // A relay can neither validate nor filter.
            let applicable = if stamp.kind == StampKind::Relay { Stamp::NO_LOGS } else { u64::MAX };
            let required = self.required & applicable;
            stamp.properties & required == required
        })
    }

    /// Returns whether `only` and `exclude` allow the entry with this name.
    fn is_chosen(&self, name: &str) -> bool {
        let is_among = |patterns: &Vec<String>| patterns.iter().any(|one| matches_name(one, name));
        self.only.as_ref().is_none_or(is_among) && !is_among(&self.exclude)
    }

    pub(crate) fn has_copy(&self) -> bool {
        self.copy.lock().is_some()
    }

    /// Returns the time until the copy should be fetched again.
    pub(crate) fn fresh_for(&self) -> Duration {
        let age = self
            .copy
            .lock()
            .as_ref()
            .and_then(|copy| SystemClock.unix_time().checked_sub(copy.fetched));
        age.map_or(Duration::ZERO, |age| {
            self.refresh_every.saturating_sub(Duration::from_secs(age))
        })
    }

    /// Returns the pause before the next download, after `failures` failures in a row.
    pub(crate) fn retry_after(&self, failures: u32) -> Duration {
        let longest = if self.has_copy() {
            MAX_RETRY_PAUSE.min(self.refresh_every)
        } else {
            MAX_RETRY_PAUSE_WITHOUT_COPY
        };
        MIN_RETRY_PAUSE.saturating_mul(2_u32.saturating_pow(failures)).min(longest)
    }

    /// Tries the sources in turn, and returns whether one gave a good copy. If none does, the
    /// current copy stays.
    pub(crate) async fn refresh(&self, client: &Client) -> bool {
        for source in &self.sources {
            let fetched = match source {
                Source::File(path) => read(path),
                Source::Url(url) => download(url, client).await,
            };
            match fetched.and_then(|copy| self.accept(copy)) {
                Ok(()) => return true,
                Err(error) => {
                    tracing::warn!("the server list {} was not refreshed: {error}", self.name)
                }
            }
        }
        false
    }

    /// Returns the chosen entries that claim the required properties. Unreadable entries are skipped.
    pub(crate) fn entries(&self) -> Vec<Location> {
        let copy = self.copy.lock();
        let stamps = copy.iter().flat_map(|copy| named_stamps(&copy.text));
        stamps
            .filter(|(name, _)| self.is_chosen(name))
            .filter_map(|(_, stamp)| stamp.parse().ok())
            .filter(|location| self.has_required_properties(location))
            .collect()
    }
}

/// Returns each stamp in a server list, with the name of its entry.
pub(crate) fn named_stamps(text: &str) -> impl Iterator<Item = (&str, &str)> {
    // Each entry has a `## name` heading. The text before the first is an introduction.
    let mut name = None;
    text.lines().map(str::trim).filter_map(move |line| {
        name = line.strip_prefix("## ").map(str::trim).or(name);
        let first_word = line.split_whitespace().next()?;
        first_word.starts_with("sdns://").then_some((name?, first_word))
    })
}

fn matches_name(pattern: &str, name: &str) -> bool {
    match pattern.trim().strip_suffix('*') {
        Some(prefix) => {
            name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix))
        }
        None => name.eq_ignore_ascii_case(pattern.trim()),
    }
}

fn read(path: &std::path::Path) -> Result<SignedCopy, ServerListError> {
    SignedCopy::new(&read_small(path)?, &read_small(&path.with_added_extension("minisig"))?)
}

async fn download(url: &Url, client: &Client) -> Result<SignedCopy, ServerListError> {
    let get = async |suffix: &str| {
        let url = Url::new(url.authority.clone(), &format!("{}{suffix}", url.path));
        let mut fetch = Fetch::get(url.map_err(|_| FetchError::Protocol)?);
        fetch.max_response = MAX_LIST_BYTES;
        let (head, body) = client.fetch(&fetch).await?.into_parts();
        if head.status.is_success() { Ok(body) } else { Err(ServerListError::Status(head.status)) }
    };
    SignedCopy::new(&get("").await?, &get(".minisig").await?)
}

/// Loads the copies that the last run saved, and verifies them again.
pub(crate) fn restore(lists: &[ServerList], state: &StateDir) -> Result<(), StateError> {
    let mut saved: Saved = state.load_if_readable()?.unwrap_or_default();
    for list in lists.iter().filter(|list| !list.has_copy()) {
        if let Some(Err(error)) = saved.lists.remove(&list.name).map(|copy| list.accept(copy)) {
            tracing::warn!("the saved copy of the server list {} is not used: {error}", list.name);
        }
    }
    Ok(())
}

/// Saves the current copies, so that the next start does not need a download.
pub(crate) fn save(lists: &[ServerList], state: &StateDir) {
    let copies =
        lists.iter().filter_map(|list| Some((list.name.clone(), list.copy.lock().clone()?)));
    state.save_or_warn(&Saved { lists: copies.collect() });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_skipped_entry_is_named_with_its_fix() {
        let config = "sources = ['https://lists.example/servers.md']\nonly = ['bad', 'plain']\n\
                      minisign_key = 'RWQf6LRCGA9i53mlYecO4IzT51TGPpvWucNSCh1CBM0QTaLn73Y7GFO3'";
        let file = ConfigFile::new("client.toml".as_ref(), config);
        let list = ServerList::load(&file, "lists[0]", file.parse().unwrap()).unwrap();
        // The stamp is that of `https://t.example/`, with no properties.
        let text = "## bad\nsdns://!\n## plain\nsdns://BQAAAAAAAAAACXQuZXhhbXBsZQEv\n## unwanted\nsdns://!";
        let [bad, plain] = &list.skipped_entries(text)[..] else { panic!("expected two") };
        assert!(
            bad.contains("\"bad\" of the server list https://lists.example/")
                && bad.contains("`exclude`")
        );
        assert!(plain.contains("\"plain\"") && plain.contains("`require`"), "{plain}");
    }

    #[test]
    fn version_1_opens_whole() {
        odoh_testnet::opens_whole::<super::Saved>(include_str!("../../tests/state-v1/lists.json"));
    }
}
