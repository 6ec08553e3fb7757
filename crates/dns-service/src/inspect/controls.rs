//! The controls behind the client's dashboard, which act on a running service.

use std::time::Duration;

use odoh_policy::List;

use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
use crate::clock::Countdown;
use crate::inspect::lists::ListStatus;
use crate::inspect::recent::{RecentQuery, RecentReport};
use crate::user_rules::UserRules;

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

    /// Sets the user's own rules, which override every list and survive a reload.
    pub fn set_user_rules(&self, rules: UserRules) {
        self.change(|snapshot| snapshot.user_rules = rules.into());
    }

    /// Sets a further allow list, which applies beside the configured ones and survives a reload.
    pub fn set_allowed(&self, list: List) {
        self.change(|snapshot| snapshot.allowed = Some(list.into()));
    }

    /// Empties the answer cache in memory. [`flush`](Self::flush) reaches the other caches too.
    pub fn flush_cache(&self) {
        self.cache.clear();
    }

    /// Turns the record of recent queries on or off. Turning it off erases the record.
    pub fn keep_recent_queries(&self, on: bool) {
        self.recent.switch(on);
    }

    /// Returns the recent queries, newest first, or `None` while they are not recorded.
    pub fn recent_queries(&self) -> Option<Vec<RecentQuery>> {
        self.recent.report("").map(|report| report.queries)
    }

    /// Returns whether recent queries are recorded.
    pub fn keeps_recent_queries(&self) -> bool {
        self.recent.is_on()
    }

    /// Returns the recent queries in which some field contains `search`, with the most frequent
    /// names and devices among them. Returns `None` while queries are not recorded.
    pub fn search_recent_queries(&self, search: &str) -> Option<RecentReport> {
        self.recent.report(search)
    }

    /// Returns the state of each configured block list and allow list.
    pub fn list_status(&self) -> Vec<ListStatus> {
        self.snapshot().list_status(&self.downloads)
    }
}
