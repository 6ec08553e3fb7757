//! Lists of relays and targets, in DNSCrypt's format and signed with minisign.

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

/// DNSCrypt's largest list has about 400 KiB.
const MAX_LIST_BYTES: usize = 2 << 20;
/// The first and the longest pause after a failed download. It doubles in between.
const RETRY: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(900));
/// The longest while there is no copy, as nothing may work without one.
const RETRY_WITHOUT_COPY: Duration = Duration::from_secs(30);

/// `[[lists]]`
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ServerListSection {
    /// Mirrors of one list: https URLs or files. Each has its signature beside it, in `.minisig`.
    sources: Vec<String>,
    minisign_key: String,
    require: Option<Vec<Promise>>,
    refresh_every: Option<Period>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Promise {
    Dnssec,
    NoLogs,
    NoFilter,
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

#[derive(Clone, Serialize, Deserialize)]
struct Copy {
    text: String,
    signature: String,
    /// Seconds since 1970.
    fetched: u64,
}

#[derive(Default, Serialize, Deserialize)]
struct Saved {
    /// By each list's first source.
    lists: BTreeMap<String, Copy>,
}

impl StateFile for Saved {
    const NAME: &str = "lists.json";
    const VERSION: u32 = 1;
}

pub(crate) struct ServerList {
    name: String,
    sources: Vec<Source>,
    key: PublicKey,
    required: u64,
    refresh_every: Duration,
    /// Only ever one that has been verified.
    copy: Mutex<Option<Copy>>,
}

impl Copy {
    fn new(text: &[u8], signature: &[u8]) -> Result<Self, ServerListError> {
        let text = String::from_utf8(text.into()).map_err(|_| ServerListError::Signature)?;
        Ok(Self {
            text,
            signature: odoh_formats::text::decode(signature),
            fetched: SystemClock.unix_time(),
        })
    }

    /// Gives the time of signing, from the trusted comment. Takes both of minisign's modes.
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
    /// Reads the list at once, if its first source is a file.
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
        let promises =
            section.require.unwrap_or(vec![Promise::Dnssec, Promise::NoLogs, Promise::NoFilter]);
        let list = Self {
            name: section
                .sources
                .first()
                .ok_or_else(|| invalid("sources", &"expected a URL or a file"))?
                .clone(),
            sources: section.sources.iter().map(source).collect::<Result<_, _>>()?,
            key: PublicKey::from_base64(section.minisign_key.trim())
                .map_err(|_| invalid("minisign_key", &"expected a minisign public key"))?,
            required: promises.into_iter().fold(0, |all, promise| {
                all | match promise {
                    Promise::Dnssec => Stamp::DNSSEC,
                    Promise::NoLogs => Stamp::NO_LOGS,
                    Promise::NoFilter => Stamp::NO_FILTER,
                }
            }),
            refresh_every: section.refresh_every.unwrap_or(Period::seconds(86_400)).0.max(RETRY.0),
            copy: Mutex::default(),
        };
        if let Some(Source::File(path)) = list.sources.first() {
            let accepted = read(path).and_then(|copy| list.accept(copy));
            accepted
                .map_err(|error| invalid("sources", &format!("{}: {error}", path.display())))?;
        }
        Ok(list)
    }

    /// An old list is as well signed as a new one, but may name a server that has since been sold.
    fn accept(&self, fresh: Copy) -> Result<(), ServerListError> {
        let signed = fresh.verify(&self.key)?;
        let mut held = self.copy.lock();
        if held
            .as_ref()
            .and_then(|held| held.verify(&self.key).ok())
            .is_some_and(|held| held > signed)
        {
            return Err(ServerListError::Rollback);
        }
        *held = Some(fresh);
        Ok(())
    }

    pub(crate) fn has_copy(&self) -> bool {
        self.copy.lock().is_some()
    }

    /// The time until the copy should be fetched again.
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

    /// The time until the next try, after so many failures in a row.
    pub(crate) fn retry_after(&self, failures: u32) -> Duration {
        let longest =
            if self.has_copy() { RETRY.1.min(self.refresh_every) } else { RETRY_WITHOUT_COPY };
        RETRY.0.saturating_mul(2_u32.saturating_pow(failures)).min(longest)
    }

    /// Tries the sources in turn, and says whether one gave a good copy. If not, nothing changes.
    pub(crate) async fn refresh(&self, client: &Client) -> bool {
        for source in &self.sources {
            let fetched = match source {
                Source::File(path) => read(path),
                Source::Url(url) => download(url, client).await,
            };
            match fetched.and_then(|copy| self.accept(copy)) {
                Ok(()) => return true,
                Err(error) => tracing::warn!("the list {} was not refreshed: {error}", self.name),
            }
        }
        false
    }

    /// The entries that make the required promises. One that cannot be read is skipped.
    pub(crate) fn entries(&self) -> Vec<Location> {
        let copy = self.copy.lock();
        let lines = copy.iter().flat_map(|copy| copy.text.lines()).map(str::trim);
        let stamps = lines
            .skip_while(|line| !line.starts_with("## "))
            .filter(|line| line.starts_with("sdns://"));
        let keeps_promises = |location: &Location| {
            location.stamp.as_ref().is_some_and(|stamp| {
                // A relay can neither validate nor filter.
                let required = self.required
                    & if stamp.kind == StampKind::Relay { Stamp::NO_LOGS } else { !0 };
                stamp.properties & required == required
            })
        };
        stamps
            .filter_map(|line| line.split_whitespace().next()?.parse().ok())
            .filter(keeps_promises)
            .collect()
    }
}

fn read(path: &std::path::Path) -> Result<Copy, ServerListError> {
    Copy::new(&read_small(path)?, &read_small(&path.with_added_extension("minisig"))?)
}

async fn download(url: &Url, client: &Client) -> Result<Copy, ServerListError> {
    let get = async |suffix: &str| {
        let url = Url::new(url.authority.clone(), &format!("{}{suffix}", url.path));
        let mut fetch = Fetch::get(url.map_err(|_| FetchError::Protocol)?);
        fetch.max_response = MAX_LIST_BYTES;
        let (head, body) = client.fetch(&fetch).await?.into_parts();
        if head.status.is_success() { Ok(body) } else { Err(ServerListError::Status(head.status)) }
    };
    Copy::new(&get("").await?, &get(".minisig").await?)
}

/// Takes up the copies from the last run, verifying them again.
pub(crate) fn restore(lists: &[ServerList], state: &StateDir) -> Result<(), StateError> {
    let mut saved: Saved = state.load_if_readable()?.unwrap_or_default();
    for list in lists.iter().filter(|list| !list.has_copy()) {
        if let Some(Err(error)) = saved.lists.remove(&list.name).map(|copy| list.accept(copy)) {
            tracing::warn!("the saved copy of the list {} is not used: {error}", list.name);
        }
    }
    Ok(())
}

pub(crate) fn save(lists: &[ServerList], state: &StateDir) {
    let copies =
        lists.iter().filter_map(|list| Some((list.name.clone(), list.copy.lock().clone()?)));
    state.save_or_warn(&Saved { lists: copies.collect() });
}

#[cfg(test)]
mod tests {
    #[test]
    fn version_1_opens_whole() {
        odoh_testnet::opens_whole::<super::Saved>(include_str!("../../tests/state-v1/lists.json"));
    }
}
