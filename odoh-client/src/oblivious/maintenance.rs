//! What keeps routes ready between queries: probes, key renewal, and fresh lists.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use odoh_daemon::{Running, StateDir};
use odoh_transport::Tasks;
use prometheus_client::metrics::gauge::Gauge;
use rand::seq::IteratorRandom;
use tokio::time::sleep;

use crate::oblivious::exchange;
use crate::oblivious::paths::{Route, Routes, Standing, explain_no_route};
use crate::oblivious::{ObliviousResolver, PROBE_TIME};
use crate::servers::bootstrap::Bootstrap;
use crate::servers::directory::Sources;
use crate::servers::signed_lists::{self, List};

const TICK: Duration = Duration::from_millis(500);
/// Probes of routes that are started in one tick, so that a long list causes no burst.
const PROBES_PER_TICK: usize = 2;

pub(crate) struct Upkeep {
    pub(crate) oblivious: Arc<ObliviousResolver>,
    pub(crate) sources: Sources,
    pub(crate) bootstrap: Arc<Bootstrap>,
    pub(crate) state: StateDir,
    pub(crate) routes_up: Gauge,
}

impl Upkeep {
    pub(crate) fn report_to(&self, running: &mut Running) {
        let routes_up = self.routes_up.clone();
        running.metrics().register(
            "odoh_client_routes_up",
            "Routes whose last try worked",
            routes_up.clone(),
        );
        running.ready_when("no route is known to work", move || routes_up.get() > 0);
    }

    /// Makes the routes match the configuration and the lists as they are now.
    pub(crate) fn rebuild_routes(&self) {
        let (directory, privacy) = (self.sources.directory(), self.oblivious.privacy);
        if let Some(reason) = explain_no_route(&directory, privacy)
            .filter(|_| self.sources.lists.iter().all(List::has_copy))
        {
            tracing::error!("no route: {reason}");
        }
        let locations = directory.relays.iter().map(|relay| &relay.party.location);
        self.bootstrap.set_stamps(
            locations.filter_map(|at| Some((at.host().clone(), at.stamp.clone()?))).collect(),
        );
        self.oblivious.keys.set_relays(directory.relays.clone());
        let mut routes = self.oblivious.routes.write();
        *routes = Arc::new(routes.rebuilt(directory, privacy));
    }

    pub(crate) fn no_route(&self) -> Option<String> {
        explain_no_route(&self.sources.directory(), self.oblivious.privacy)
    }

    async fn refresh(&self, list: &List) -> bool {
        let refreshed = list.refresh(&self.oblivious.client).await;
        if refreshed {
            signed_lists::save(&self.sources.lists, &self.state);
            self.rebuild_routes();
        }
        refreshed
    }

    /// For a command that runs once.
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
        let keep_fresh = async |list: &List| loop {
            sleep(list.fresh_for().mul_f32(rand::random_range(1.0..1.1))).await;
            let mut failures = 0;
            while !self.refresh(list).await {
                sleep(list.retry_after(failures)).await;
                failures += 1;
            }
        };
        join_all(self.sources.lists.iter().map(keep_fresh)).await;
    }

    pub(crate) async fn keep_routes_ready(self: Arc<Self>, tasks: Tasks) {
        loop {
            let routes = self.oblivious.routes();
            let is_up =
                |route: &&Arc<Route>| route.standing() == Standing::Up && route.health.has_worked();
            self.routes_up.set(routes.all.iter().filter(is_up).count() as i64);
            for route in due_for_probe(&routes) {
                let oblivious = self.oblivious.clone();
                tasks.spawn(
                    async move { drop(oblivious.ask_over(&route, &exchange::probe()).await) },
                );
            }
            for route in due_for_key(&routes) {
                let oblivious = self.oblivious.clone();
                tasks.spawn(async move { drop(oblivious.renew_key(&route).await) });
            }
            sleep(TICK).await;
        }
    }
}

/// A random one among the best of the routes that are `wanted`.
fn best(routes: &Routes, wanted: impl Fn(&Arc<Route>) -> bool) -> Option<Arc<Route>> {
    let candidates = || routes.all.iter().filter(|route| wanted(route));
    let rank =
        |route: &Arc<Route>| (route.health.standing(), route.standing(), route.is_disputed());
    let best = candidates().map(rank).min()?;
    candidates().filter(|route| rank(route) == best).choose(&mut rand::rng()).cloned()
}

/// One route for each relay that is down or has been idle, and the routes that are down or in doubt.
fn due_for_probe(routes: &Routes) -> Vec<Arc<Route>> {
    let due_hops = routes.hops.iter().filter(|hop| hop.health.claim_probe(PROBE_TIME));
    let for_hops = due_hops.filter_map(|hop| best(routes, |route| Arc::ptr_eq(&route.first, hop)));
    let own = routes.all.iter().filter(|route| {
        route.first.health.standing() == Standing::Up
            && route.health.needs_attention()
            && route.health.claim_probe(PROBE_TIME)
    });
    for_hops.chain(own.take(PROBES_PER_TICK).cloned()).collect()
}

/// One route to each target whose key is about to expire, and each route whose dispute is old.
fn due_for_key(routes: &Routes) -> Vec<Arc<Route>> {
    let due = routes
        .destinations
        .iter()
        .filter(|to| to.key.sound().is_some_and(|key| key.claim_renewal()));
    let for_targets =
        due.filter_map(|to| best(routes, |route| Arc::ptr_eq(&route.destination, to)));
    let disputed = routes
        .all
        .iter()
        .filter(|route| route.disputed_key.lock().as_ref().is_some_and(|key| key.claim_renewal()));
    for_targets.chain(disputed.cloned()).collect()
}
