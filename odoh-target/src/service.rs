//! Starts the DNS service, with the recursive resolver and the shared cache as its upstream.

use std::sync::Arc;

use odoh_daemon::metrics::CallbackMetric;
use odoh_daemon::{Running, StateDir, StateError};
use odoh_dns_service::{Egress, Service, anchors};
use odoh_resolver::{Resolver, Settings, StubValidator, StubZone, SystemClock, Transport};
use odoh_transport::client::Client;

use crate::errors::ErrorCounts;
use crate::keys::Keys;
use crate::recursion::RecursiveUpstream;
use crate::shared_cache::{SharedCache, SharedCacheSettings};

/// The fixed settings from which the DNS service is started.
pub(crate) struct ServiceBuilder {
    pub(crate) resolver: Settings,
    pub(crate) shared: Option<SharedCacheSettings>,
    /// The HTTPS client for block list downloads and forwarding rules.
    pub(crate) client: Client,
}

/// The running DNS service, and the parts of it that the target steers.
#[derive(Clone)]
pub(crate) struct Started {
    pub(crate) service: Arc<Service<RecursiveUpstream>>,
    pub(crate) validator: StubValidator,
    pub(crate) shared: Option<Arc<SharedCache>>,
    pub(crate) errors: ErrorCounts,
    pub(crate) stub_zones: Vec<StubZone>,
}

impl ServiceBuilder {
    /// Starts the service and its background tasks, and registers their metrics.
    pub(crate) fn start(
        mut self,
        settings: odoh_dns_service::Settings,
        network: Arc<dyn Transport>,
        keys: &Arc<Keys>,
        state: &StateDir,
        running: &mut Running,
    ) -> Result<Started, StateError> {
        self.resolver.anchor_state = anchors::load_state(state)?;
        let resolver = Arc::new(Resolver::new(&self.resolver, network, Arc::new(SystemClock)));
        let egress = Egress {
            client: self.client.into(),
            checker: resolver.stub_validator(),
            checks_upstream: false,
        };
        let start_shared = |settings| Arc::new(SharedCache::start(settings, keys.clone(), running));
        let shared = self.shared.map(start_shared);
        let errors = ErrorCounts::default();
        errors.register(running.metrics());
        let upstream = RecursiveUpstream {
            resolver: resolver.clone(),
            shared: shared.clone(),
            errors: errors.clone(),
        };
        let service = Service::with_egress(upstream, settings, egress);
        service.start_list_downloads(state, running);
        service.register_metrics(running.metrics());
        register_metrics(&resolver, running);
        let validator = resolver.stub_validator();
        running.tasks().spawn(follow_anchors(resolver, service.clone(), state.clone()));
        Ok(Started { service, validator, shared, errors, stub_zones: self.resolver.stub_zones })
    }
}

fn register_metrics(resolver: &Arc<Resolver>, running: &mut Running) {
    let metrics = running.metrics().sub_registry_with_prefix("odoh_resolver");
    let source = resolver.clone();
    let timeouts = CallbackMetric::counter(move || source.timeouts());
    metrics.register("timeouts", "Queries that a name server did not answer in time", timeouts);
    let source = resolver.clone();
    let bytes = CallbackMetric::gauge(move || source.cache_bytes());
    metrics.register("cache_bytes", "Memory that cached records, keys and delegations take", bytes);
}

/// Keeps the trust anchors up to date (RFC 5011).
///
/// If a forwarding rule covers an anchor's zone, the keys are fetched through that rule, because a
/// target that forwards may be unable to reach the root servers.
async fn follow_anchors(
    resolver: Arc<Resolver>,
    service: Arc<Service<RecursiveUpstream>>,
    state: StateDir,
) {
    let forwarder = service.forwarder();
    let forwarder_for = |zone: &_| service.is_forwarded(zone).then_some(&forwarder as _);
    resolver
        .follow_anchors_via(forwarder_for, |changed| anchors::save_state(&state, changed))
        .await;
}
