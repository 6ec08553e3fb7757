//! Puts the resolver, the shared cache and the answer path together.

use std::sync::Arc;

use odoh_daemon::metrics::Reading;
use odoh_daemon::{Running, StateDir, StateError};
use odoh_dns_service::{Outreach, Service, anchors};
use odoh_resolver::{Resolver, Settings, SystemClock, Transport};
use odoh_transport::client::Client;

use crate::keys::Keys;
use crate::recursion::Recursion;
use crate::shared_cache::{SharedCache, SharedCacheSettings};

/// All that it takes to answer a question.
pub(crate) struct Answering {
    pub(crate) resolver: Settings,
    pub(crate) service: odoh_dns_service::Settings,
    pub(crate) shared: Option<SharedCacheSettings>,
    /// For lists and routes.
    pub(crate) client: Client,
}

impl Answering {
    pub(crate) fn start(
        mut self,
        network: Arc<dyn Transport>,
        keys: &Arc<Keys>,
        state: &StateDir,
        running: &mut Running,
    ) -> Result<Arc<Service<Recursion>>, StateError> {
        self.resolver.anchor_state = anchors::load_state(state)?;
        let resolver = Arc::new(Resolver::new(&self.resolver, network, Arc::new(SystemClock)));
        let outreach = Outreach {
            client: self.client.into(),
            checker: resolver.checker(),
            checks_upstream: false,
        };
        let shared =
            self.shared.map(|settings| SharedCache::start(settings, keys.clone(), running));
        let service = Service::reaching_out(
            Recursion { resolver: resolver.clone(), shared },
            self.service,
            outreach,
        );
        service.keep_lists(state, running);
        service.register_metrics(running.metrics());
        register_metrics(&resolver, running);
        running.tasks().spawn(follow_anchors(resolver, service.clone(), state.clone()));
        Ok(service)
    }
}

fn register_metrics(resolver: &Arc<Resolver>, running: &mut Running) {
    let metrics = running.metrics().sub_registry_with_prefix("odoh_resolver");
    let (counted, weighed) = (resolver.clone(), resolver.clone());
    let timeouts = Reading::counter(move || counted.timeouts());
    metrics.register("timeouts", "Queries that a name server did not answer in time", timeouts);
    let bytes = Reading::gauge(move || weighed.cache_bytes());
    metrics.register("cache_bytes", "Memory that cached records, keys and delegations take", bytes);
}

/// A forwarder may have no way to the root servers, so a routed anchor's keys come by its route.
async fn follow_anchors(
    resolver: Arc<Resolver>,
    service: Arc<Service<Recursion>>,
    state: StateDir,
) {
    let forwarder = service.forwarder();
    let route = |zone: &_| service.is_routed(zone).then_some(&forwarder as _);
    resolver.follow_anchors_via(route, |changed| anchors::save_state(&state, changed)).await;
}
