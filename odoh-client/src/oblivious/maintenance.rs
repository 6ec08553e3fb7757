//! Keeps the paths in line with the server lists, and with the relays' addresses.

use std::sync::Arc;

use futures_util::future::join_all;
use odoh_daemon::StateError;
use odoh_transport::client::Proxy;
use tokio::time::sleep;

use super::driver::Driver;
use super::network::Network;
use super::paths::{Hop, explain_no_path};
use crate::config::Privacy;
use crate::servers::directory::ServerSources;
use crate::servers::endpoint::Directory;
use crate::servers::signed_lists::{self, ServerList};
use crate::storage::Storage;

pub(crate) struct Maintenance {
    pub(super) driver: Arc<Driver>,
    pub(super) sources: Arc<ServerSources>,
    pub(super) privacy: Privacy,
    pub(super) storage: Storage,
}

impl Maintenance {
    /// Makes the paths match the configuration and the server lists as they are now.
    pub(super) fn rebuild_paths(&self) -> Result<(), StateError> {
        let directory = self.sources.directory();
        if let Some(reason) = explain_no_path(&directory, &self.privacy)
            && self.sources.lists.iter().all(ServerList::has_copy)
        {
            tracing::error!("no path: {reason}");
        }
        let locations = directory.relays.iter().map(|relay| &relay.party.location);
        self.driver.network.bootstrap.set_stamps(
            locations.filter_map(|at| Some((at.host().clone(), at.stamp.clone()?))).collect(),
        );
        let relays = directory.relays.iter().map(|relay| &relay.party);
        let parties = relays.chain(directory.targets.iter().map(|target| &target.party));
        let hosts = parties.map(|party| party.location.host());
        let key_proxy = self.privacy.key_proxy.as_ref().map(Proxy::host);
        self.driver.network.bootstrap.set_servers(hosts.chain(key_proxy));
        self.driver.set_directory(directory, &self.privacy)
    }

    /// Replaces the configured relays and targets. Those that stay keep their health and keys.
    pub(crate) fn set_configured(&self, configured: Directory) {
        self.sources.set_configured(configured);
        self.rebuild_paths_or_log();
    }

    fn rebuild_paths_or_log(&self) {
        if let Err(error) = self.rebuild_paths() {
            tracing::error!("the paths stay as they were: {error}");
        }
    }

    /// Leaves each first relay's connection if its host has moved. An old server may go on to
    /// accept connections after it has stopped relaying.
    pub(super) async fn follow_moved_relays(&self) {
        let Network { client, bootstrap, .. } = &self.driver.network;
        let follow = async |hop: &Arc<Hop>| {
            let server = &hop.relay.party.location.url.authority;
            if bootstrap.has_moved(&server.host).await {
                client.disconnect(server);
            }
        };
        join_all(self.driver.table().hops.iter().map(follow)).await;
    }

    /// Explains why no path is allowed, or returns `None` if one is.
    pub(crate) fn no_path(&self) -> Option<String> {
        explain_no_path(&self.sources.directory(), &self.privacy)
    }

    /// Describes the entries of the server lists that are skipped.
    pub(crate) fn skipped_entries(&self) -> Vec<String> {
        self.sources.lists.iter().flat_map(ServerList::problems).collect()
    }

    async fn refresh(&self, list: &ServerList) -> bool {
        if !list.refresh(&self.driver.network.client).await {
            return false;
        }
        if let Some(state) = self.storage.writable() {
            signed_lists::save(&self.sources.lists, state);
        }
        self.rebuild_paths_or_log();
        true
    }

    /// Downloads the server lists that have no copy yet, for commands that run no background work.
    pub(crate) async fn fetch_missing_lists(&self) {
        let missing = self.sources.lists.iter().filter(|list| !list.has_copy());
        join_all(missing.map(|list| self.refresh(list))).await;
    }

    pub(crate) async fn keep_lists_fresh(self: Arc<Self>) {
        let keep_fresh = async |list: &ServerList| loop {
            sleep(list.fresh_for().mul_f32(rand::random_range(1.0..1.1))).await;
            let mut failures = 0;
            while !self.refresh(list).await {
                sleep(list.retry_after(failures)).await;
                failures += 1;
            }
        };
        join_all(self.sources.lists.iter().map(keep_fresh)).await;
    }
}
