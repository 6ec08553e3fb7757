//! One state machine with its connections, and the validation of its answers.

use std::sync::Arc;

use odoh_daemon::StateError;
use odoh_dns_service::Lookup;
use odoh_resolver::StubValidator;
use odoh_transport::Tasks;
use odoh_wire::TtlBounds;

use super::answer::{Answered, answer_in};
use super::driver::Driver;
use super::error::AttemptError;
use super::exchange::outgoing_query;
use super::machine::{KeyPolicy, Machine, Placement, RefetchRate, Reply};
use super::maintenance::Maintenance;
use super::network::Network;
use super::settings::ObliviousSettings;
use super::validation::Validation;
use crate::servers::bootstrap::Bootstrap;

/// Sends look-ups over the paths that one set of settings gives. Dropping it ends its tasks.
pub(super) struct Channel {
    pub(super) maintenance: Arc<Maintenance>,
    pub(super) validation: Arc<Validation>,
    /// Whether the targets' answers go through `validation`.
    pub(super) validates: bool,
    ttl: TtlBounds,
    pub(super) tasks: Tasks,
}

impl Channel {
    /// Starts a channel, which begins to get its keys at once.
    pub(super) fn start(
        settings: &ObliviousSettings,
        validator: StubValidator,
    ) -> Result<Self, StateError> {
        let ObliviousSettings { storage, sources, privacy, ttl, validates, .. } = settings.clone();
        let bootstrap = Bootstrap::new(settings.reach.clone(), storage.clone())?;
        let network = Network {
            client: bootstrap.https_client().into(),
            bootstrap,
            key_proxy: privacy.key_proxy.clone(),
            allows_same_operator: privacy.allow_same_operator,
        };
        let key_policy = KeyPolicy {
            mode: privacy.key_fetch,
            has_proxy: privacy.key_proxy.is_some(),
            refetch: RefetchRate {
                burst: privacy.key_refetch_burst,
                every: privacy.key_refetch_every.0,
            },
        };
        let machine = Machine::new(privacy.selection, key_policy, validates, rand::make_rng());
        let tasks = Tasks::default();
        let driver = Driver::start(machine, network, storage.clone(), &tasks);
        let validation = Validation::new(validator, driver.clone(), settings.special_use(), ttl);
        let maintenance = Arc::new(Maintenance { driver, sources, privacy, storage });
        let channel = Self { maintenance, validation, validates, ttl, tasks };
        channel.maintenance.rebuild_paths()?;
        Ok(channel)
    }

    pub(super) fn driver(&self) -> &Arc<Driver> {
        &self.maintenance.driver
    }

    pub(super) async fn ask(&self, lookup: &Lookup) -> Result<Answered, AttemptError> {
        if self.validates {
            // Boxed, so that look-ups without validation do not carry the validator's large future.
            return Box::pin(self.validation.resolve(lookup)).await;
        }
        let Reply { message, path, key_source, .. } =
            self.driver().ask(outgoing_query(lookup), Placement::Any).await?;
        Ok(Answered { answer: answer_in(message, &lookup.question, self.ttl), path, key_source })
    }
}

impl Drop for Channel {
    fn drop(&mut self) {
        self.tasks.cancel();
    }
}
