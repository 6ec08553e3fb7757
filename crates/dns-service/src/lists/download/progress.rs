//! What the task that downloads lists shares with the rest of the service.

use std::collections::{HashMap, HashSet};
use std::mem::take;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::clock::Timestamp;
use crate::lists::selection::RemoteList;

/// How the latest download of a list has ended.
#[derive(Clone)]
pub(crate) struct Attempt {
    pub(crate) ended: Timestamp,
    pub(crate) error: Option<String>,
}

/// The downloads that are wanted ahead of their time, and the outcome of each list's latest one.
#[derive(Default)]
pub(crate) struct Downloads {
    requested: Mutex<HashSet<RemoteList>>,
    wake: Notify,
    attempts: Mutex<HashMap<RemoteList, Attempt>>,
}

impl Downloads {
    /// Makes the task follow the current settings, and download `lists` now.
    pub(crate) fn request<'a>(&self, lists: impl Iterator<Item = &'a RemoteList>) {
        self.requested.lock().extend(lists.cloned());
        self.wake.notify_one();
    }

    /// Waits for a request, and returns its lists.
    pub(super) async fn next_request(&self) -> HashSet<RemoteList> {
        self.wake.notified().await;
        take(&mut self.requested.lock())
    }

    pub(super) fn record(&self, list: &RemoteList, error: Option<String>) {
        self.attempts.lock().insert(list.clone(), Attempt { ended: Timestamp::now(), error });
    }

    /// Forgets the outcomes of the lists that are no longer configured.
    pub(super) fn retain(&self, is_configured: impl Fn(&RemoteList) -> bool) {
        self.attempts.lock().retain(|list, _| is_configured(list));
    }

    pub(crate) fn latest(&self, list: &RemoteList) -> Option<Attempt> {
        self.attempts.lock().get(list).cloned()
    }
}
