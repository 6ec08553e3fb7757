//! What a user can change while the service runs.

use std::time::Duration;

use odoh_policy::List;
use serde::Serialize;

use crate::answer::service::Service;
use crate::answer::snapshot::Spell;
use crate::answer::upstream::Upstream;
use crate::inspect::recent::RecentQuery;
use crate::lists::subscription::origin_of;

#[derive(Serialize)]
pub struct ListStatus {
    source: String,
    /// `None` while it has not been downloaded.
    entries: Option<usize>,
    bad_lines: usize,
}

impl<U: Upstream> Service<U> {
    /// Lets blocked names through for so long. Zero ends a pause.
    pub fn pause_blocking(&self, length: Duration) {
        self.change(|in_force| in_force.pause = Spell::new(length));
    }

    pub fn pause_left(&self) -> Option<Duration> {
        self.in_force().pause?.left()
    }

    /// For so long, sends names to the network's resolvers, past the upstream and the cache. Zero
    /// closes it.
    pub fn open_portal(&self, length: Duration) {
        self.change(|in_force| in_force.portal = Spell::new(length));
    }

    pub fn portal_left(&self) -> Option<Duration> {
        self.in_force().portal?.left()
    }

    /// An allow list beside those of the configuration. It outlasts a reload.
    pub fn set_allowed(&self, list: List) {
        self.change(|in_force| in_force.allowed = Some(list.into()));
    }

    pub fn flush_cache(&self) {
        self.cache.clear();
    }

    /// Switching it off forgets them.
    pub fn keep_recent_queries(&self, on: bool) {
        self.recent.switch(on);
    }

    /// The newest first. `None` while they are not kept.
    pub fn recent_queries(&self) -> Option<Vec<RecentQuery>> {
        self.recent.list()
    }

    /// The lists of the configuration.
    pub fn list_status(&self) -> Vec<ListStatus> {
        let in_force = self.in_force();
        let status = |source: &str, list: Option<&List>| ListStatus {
            source: source.into(),
            entries: list.map(|list| list.report().entries),
            bad_lines: list.map_or(0, |list| list.report().bad_lines),
        };
        let files =
            in_force.settings.lists.block.iter().chain(in_force.settings.lists.allow.iter());
        let downloads = in_force.settings.subscriptions.iter().map(|subscription| {
            status(
                &origin_of(&subscription.url),
                in_force.downloaded.get(&subscription.url).map(|list| &**list),
            )
        });
        files.map(|list| status(list.origin(), Some(list))).chain(downloads).collect()
    }
}
