//! Background work that keeps paths ready: probes, key renewal and server list refreshes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use odoh_daemon::{Running, StateDir};
use odoh_transport::Tasks;
use prometheus_client::metrics::gauge::Gauge;
use rand::seq::IteratorRandom;
use tokio::time::sleep;

use crate::oblivious::exchange;
use crate::oblivious::paths::{Availability, Path, Paths, explain_no_path};
use crate::oblivious::{ObliviousResolver, PROBE_TIMEOUT};
use crate::servers::bootstrap::Bootstrap;
use crate::servers::directory::ServerSources;
use crate::servers::signed_lists::{self, ServerList};

/// How often due probes and key renewals are looked for: twice in the shortest probe interval.
const TICK: Duration = Duration::from_millis(500);
/// The most path probes started in one tick, so that many failed paths cause no burst.
const PROBES_PER_TICK: usize = 2;

pub(crate) struct Maintenance {
    pub(crate) oblivious: Arc<ObliviousResolver>,
    pub(crate) sources: ServerSources,
    pub(crate) bootstrap: Arc<Bootstrap>,
    pub(crate) state: StateDir,
    pub(crate) paths_up: Gauge,
}

impl Maintenance {
    pub(crate) fn report_to(&self, running: &mut Running) {
        let paths_up = self.paths_up.clone();
        running.metrics().register(
            "odoh_client_routes_up",
            "Paths whose last try worked",
            paths_up.clone(),
        );
        running.ready_when("no path is known to work", move || paths_up.get() > 0);
    }

    /// Makes the paths match the configuration and the server lists as they are now.
    pub(crate) fn rebuild_paths(&self) {
        let directory = self.sources.directory();
        let privacy = self.oblivious.privacy;
        if let Some(reason) = explain_no_path(&directory, privacy)
            && self.sources.lists.iter().all(ServerList::has_copy)
        {
            tracing::error!("no path: {reason}");
        }
        let locations = directory.relays.iter().map(|relay| &relay.party.location);
        self.bootstrap.set_stamps(
            locations.filter_map(|at| Some((at.host().clone(), at.stamp.clone()?))).collect(),
        );
        self.oblivious.keys.set_relays(directory.relays.clone());
        let mut paths = self.oblivious.paths.write();
        *paths = Arc::new(paths.rebuilt(directory, privacy));
    }

    pub(crate) fn no_path(&self) -> Option<String> {
        explain_no_path(&self.sources.directory(), self.oblivious.privacy)
    }

    async fn refresh(&self, list: &ServerList) -> bool {
        let refreshed = list.refresh(&self.oblivious.client).await;
        if refreshed {
            signed_lists::save(&self.sources.lists, &self.state);
            self.rebuild_paths();
        }
        refreshed
    }

    /// Downloads the server lists that have no copy yet, for commands that run no background work.
    pub(crate) async fn fetch_missing_lists(&self) {
        join_all(
            self.sources
                .lists
                .iter()
                .filter(|list| !list.has_copy())
                .map(|list| self.refresh(list)),
        )
        .await;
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

    pub(crate) async fn keep_paths_ready(self: Arc<Self>, tasks: Tasks) {
        loop {
            let paths = self.oblivious.paths();
            let is_up = |path: &&Arc<Path>| {
                path.availability() == Availability::Up && path.health.has_worked()
            };
            self.paths_up.set(paths.all.iter().filter(is_up).count() as i64);
            for path in due_for_probe(&paths) {
                let oblivious = self.oblivious.clone();
                tasks.spawn_transient(async move {
                    drop(oblivious.ask_on_path(&path, &exchange::probe()).await)
                });
            }
            for path in due_for_key(&paths) {
                let oblivious = self.oblivious.clone();
                tasks.spawn_transient(async move { drop(oblivious.renew_key(&path).await) });
            }
            sleep(TICK).await;
        }
    }
}

/// Picks at random among the best of the paths that are `wanted`.
fn best(paths: &Paths, wanted: impl Fn(&Arc<Path>) -> bool) -> Option<Arc<Path>> {
    let candidates = || paths.all.iter().filter(|path| wanted(path));
    let rank =
        |path: &Arc<Path>| (path.health.availability(), path.availability(), path.is_disputed());
    let best = candidates().map(rank).min()?;
    candidates().filter(|path| rank(path) == best).choose(&mut rand::rng()).cloned()
}

/// Returns the paths to probe now: one for each relay that is down or idle, and those that are
/// themselves down or in doubt.
fn due_for_probe(paths: &Paths) -> Vec<Arc<Path>> {
    let due_hops = paths.hops.iter().filter(|hop| hop.health.claim_probe(PROBE_TIMEOUT));
    let for_hops = due_hops.filter_map(|hop| best(paths, |path| Arc::ptr_eq(&path.first, hop)));
    let own = paths.all.iter().filter(|path| {
        path.first.health.availability() == Availability::Up
            && path.health.needs_attention()
            && path.health.claim_probe(PROBE_TIMEOUT)
    });
    for_hops.chain(own.take(PROBES_PER_TICK).cloned()).collect()
}

/// Returns the paths to renew a key on: one to each target whose key is about to expire, and each
/// whose disputed key is.
fn due_for_key(paths: &Paths) -> Vec<Arc<Path>> {
    let due = paths
        .destinations
        .iter()
        .filter(|to| to.key.undisputed().is_some_and(|key| key.claim_renewal()));
    let for_targets = due.filter_map(|to| best(paths, |path| Arc::ptr_eq(&path.destination, to)));
    let disputed = paths
        .all
        .iter()
        .filter(|path| path.disputed_key.lock().as_ref().is_some_and(|key| key.claim_renewal()));
    for_targets.chain(disputed.cloned()).collect()
}
