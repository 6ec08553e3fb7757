//! The bounded table that holds the key copies.
//!
//! No copy is evicted before its minimum age, or a target could flush its own copy by asking the
//! relay for many others. So a heavy user cannot be made to give way. Instead, a reserve is kept
//! for the users that have added few copies.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use odoh_fair::Site;
use odoh_transport::Url;
use odoh_transport::client::FetchError;

use super::copy::KeyCopy;
use crate::error::RelayError;

/// The copies that anyone may add. It has room for both key lists of several times as many targets
/// as there are in public.
const OPEN_COPIES: usize = 1_024;
/// The further copies in the reserve.
const RESERVED_COPIES: usize = 1_024;
/// The most copies that one site may have in the reserve. A client has a handful of targets.
const RESERVED_PER_SITE: usize = 8;

/// The key copies, by the URL of the original.
#[derive(Default)]
pub(super) struct Table(HashMap<Url, Entry>);

struct Entry {
    copy: Arc<KeyCopy>,
    /// The site that added the copy, if it took a place in the reserve.
    reserved_by: Option<Site>,
}

impl Table {
    pub(super) fn get(&self, url: &Url) -> Option<Arc<KeyCopy>> {
        self.0.get(url).map(|entry| entry.copy.clone())
    }

    /// Stores a copy that `site` has asked for. If the table is full, the oldest copy is evicted
    /// once it has reached `min_age`.
    pub(super) fn insert(
        &mut self,
        url: Url,
        copy: Arc<KeyCopy>,
        site: Site,
        min_age: Duration,
    ) -> Result<(), RelayError> {
        if let Some(entry) = self.0.get_mut(&url) {
            entry.copy = copy;
            return Ok(());
        }
        let has_room = self.0.len() < OPEN_COPIES || self.evict_oldest(min_age);
        if !has_room && !self.has_reserve_for(site) {
            return Err(FetchError::Busy.into());
        }
        self.0.insert(url, Entry { copy, reserved_by: (!has_room).then_some(site) });
        Ok(())
    }

    /// Removes the oldest copy if it has reached `min_age`, and returns whether it did.
    fn evict_oldest(&mut self, min_age: Duration) -> bool {
        let oldest = self.0.iter().min_by_key(|(_, entry)| entry.copy.fetched);
        let old_enough = oldest.filter(|(_, entry)| entry.copy.fetched.elapsed() >= min_age);
        let url = old_enough.map(|(url, _)| url.clone());
        url.is_some_and(|url| self.0.remove(&url).is_some())
    }

    fn has_reserve_for(&self, site: Site) -> bool {
        let own = self.0.values().filter(|entry| entry.reserved_by == Some(site)).count();
        self.0.len() < OPEN_COPIES + RESERVED_COPIES && own < RESERVED_PER_SITE
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use bytes::Bytes;
    use odoh::ConfigList;
    use odoh_fair::Holder;

    use super::*;
    use crate::key_copy::copy::Original;
    use crate::settings::KeyCopySettings;

    const MIN_AGE: Duration = Duration::from_secs(600);

    /// Adds the copy of target number `target` for the user with that `last` byte of address.
    fn insert(table: &mut Table, target: usize, last: u8) -> bool {
        let original = Original {
            body: Bytes::new(),
            list: ConfigList::default(),
            max_age: Some(10 * MIN_AGE),
            address: SocketAddr::from(([192, 0, 2, 1], 443)),
        };
        let copy = KeyCopy::new(original, None, KeyCopySettings::default());
        let url = format!("https://t{target}.example").parse().unwrap();
        let site = Holder::of([198, 51, 100, last].into()).site();
        table.insert(url, copy.into(), site, MIN_AGE).is_ok()
    }

    #[tokio::test(start_paused = true)]
    async fn a_full_table_evicts_no_copy_before_its_minimum_age() {
        let table = &mut Table::default();
        let own_share = OPEN_COPIES + RESERVED_PER_SITE;
        assert!((0..own_share).all(|target| insert(table, target, 1)));
        assert!(insert(table, 0, 1), "replacing a copy needs no room");
        assert!(!insert(table, own_share, 1));
        tokio::time::advance(MIN_AGE).await;
        assert!(insert(table, own_share, 1));
        assert_eq!(table.0.len(), own_share);
    }

    #[tokio::test(start_paused = true)]
    async fn a_hundred_heavy_users_leave_room_for_a_light_one_and_the_total_is_bounded() {
        let table = &mut Table::default();
        let fill = |table: &mut Table, users: std::ops::Range<u8>| {
            for last in users {
                for number in 0..20 {
                    insert(table, 20 * usize::from(last) + number, last);
                }
            }
        };
        fill(table, 0..150);
        assert!(insert(table, 9_999, 255));
        fill(table, 150..200);
        assert_eq!(table.0.len(), OPEN_COPIES + RESERVED_COPIES);
    }
}
