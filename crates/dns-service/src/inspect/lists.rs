//! The state of each block list and allow list, for the dashboard, `status` and `doctor`.

use odoh_policy::{List, Lists};
use serde::Serialize;

use crate::answer::snapshot::Snapshot;
use crate::clock::Timestamp;
use crate::lists::download::Downloads;
use crate::lists::selection::Subscription;

/// The state of one block list or allow list, serialised for the dashboard.
#[derive(Serialize)]
pub struct ListStatus {
    source: String,
    /// The number of entries, or `None` until the list has been downloaded.
    entries: Option<usize>,
    bad_lines: usize,
    /// The formats that its rules were read in.
    formats: Vec<String>,
    /// A sentence for each reason why lines were skipped.
    skipped: Vec<String>,
    /// The group of devices that the list is for, or `None` if it is for all.
    group: Option<String>,
    is_remote: bool,
    /// The seconds since this run last tried to download the list.
    tried_seconds_ago: Option<u64>,
    /// The reason why that download failed.
    error: Option<String>,
}

impl ListStatus {
    fn new(source: String, list: Option<&List>, group: Option<&str>) -> Self {
        let report = list.map(List::report).cloned().unwrap_or_default();
        Self {
            source,
            entries: list.map(|_| report.entries),
            bad_lines: report.bad_lines,
            formats: report.formats.iter().map(ToString::to_string).collect(),
            skipped: report.skipped.iter().map(ToString::to_string).collect(),
            group: group.map(String::from),
            is_remote: false,
            tried_seconds_ago: None,
            error: None,
        }
    }
}

impl Snapshot {
    /// Returns the state of the lists for all devices, and then of those of each group.
    pub(crate) fn list_status(&self, downloads: &Downloads) -> Vec<ListStatus> {
        let mut all = Vec::new();
        let mut add = |local: &Lists, subscriptions: &[Subscription], group| {
            for list in local.block.iter().chain(local.allow.iter()) {
                all.push(ListStatus::new(list.origin().into(), Some(list), group));
            }
            for Subscription { list: remote, .. } in subscriptions {
                let copy = self.downloaded.get(remote).map(|list| &**list);
                let latest = downloads.latest(remote);
                let age = latest.as_ref().map(|attempt| Timestamp::now().since(attempt.ended));
                all.push(ListStatus {
                    is_remote: true,
                    tried_seconds_ago: age.map(|age| age.as_secs()),
                    error: latest.and_then(|attempt| attempt.error),
                    ..ListStatus::new(remote.to_string(), copy, group)
                });
            }
        };
        add(&self.settings.lists, &self.settings.subscriptions, None);
        for group in &self.settings.groups {
            add(&group.lists.local, &group.lists.subscriptions, Some(group.name.as_str()));
        }
        all
    }
}
