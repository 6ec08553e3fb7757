//! The controls behind the client's dashboard, which act on a running service.

use std::time::Duration;

use odoh_policy::List;
use serde::Serialize;

use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
use crate::clock::Countdown;
use crate::inspect::recent::RecentQuery;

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
}

impl ListStatus {
    fn new(source: String, list: Option<&List>) -> Self {
        let report = list.map(List::report).cloned().unwrap_or_default();
        Self {
            source,
            entries: list.map(|_| report.entries),
            bad_lines: report.bad_lines,
            formats: report.formats.iter().map(ToString::to_string).collect(),
            skipped: report.skipped.iter().map(ToString::to_string).collect(),
        }
    }
}

impl<U: Upstream> Service<U> {
    /// Stops blocking names for `length`. Zero ends a pause.
    pub fn pause_blocking(&self, length: Duration) {
        self.change(|snapshot| snapshot.pause = Countdown::new(length));
    }

    /// Returns the time for which blocking stays paused, or `None` if it is not paused.
    pub fn pause_left(&self) -> Option<Duration> {
        self.snapshot().pause?.left()
    }

    /// Turns captive portal mode on for `length`, so that a Wi-Fi log-in page can load. Zero turns
    /// it off.
    ///
    /// In this mode, names go to the network's resolvers in the clear, bypassing the upstream and
    /// the cache.
    pub fn set_captive_portal_mode(&self, length: Duration) {
        self.change(|snapshot| snapshot.captive_portal = Countdown::new(length));
    }

    /// Returns the time for which captive portal mode stays on, or `None` if it is off.
    pub fn captive_portal_left(&self) -> Option<Duration> {
        self.snapshot().captive_portal?.left()
    }

    /// Sets the user's own allow list, which applies beside the configured ones and survives a
    /// reload.
    pub fn set_allowed(&self, list: List) {
        self.change(|snapshot| snapshot.allowed = Some(list.into()));
    }

    /// Empties the answer cache.
    pub fn flush_cache(&self) {
        self.cache.clear();
    }

    /// Turns the record of recent queries on or off. Turning it off erases the record.
    pub fn keep_recent_queries(&self, on: bool) {
        self.recent.switch(on);
    }

    /// Returns the recent queries, newest first, or `None` while they are not recorded.
    pub fn recent_queries(&self) -> Option<Vec<RecentQuery>> {
        self.recent.list()
    }

    /// Returns the state of each configured block list and allow list.
    pub fn list_status(&self) -> Vec<ListStatus> {
        let snapshot = self.snapshot();
        let local =
            snapshot.settings.lists.block.iter().chain(snapshot.settings.lists.allow.iter());
        let remote = snapshot.settings.remote_lists().map(|remote| {
            ListStatus::new(remote.to_string(), snapshot.downloaded.get(remote).map(|list| &**list))
        });
        local.map(|list| ListStatus::new(list.origin().into(), Some(list))).chain(remote).collect()
    }
}
