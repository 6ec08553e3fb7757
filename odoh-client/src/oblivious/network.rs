//! Carries out the state machine's requests on the network.

use std::sync::Arc;

use odoh_transport::client::{Client, Proxy};
use tokio::time::Instant;

use super::error::{AttemptError, Responder};
use super::exchange::exchange;
use super::keys::fetch;
use super::machine::{KeyList, KeyRequest, Outcome, RelayId, Request, Way};
use super::paths::{Path, PathTable};
use crate::servers::bootstrap::Bootstrap;

/// The HTTPS client, with the settings that decide what it may send where.
pub(crate) struct Network {
    pub(crate) client: Arc<Client>,
    pub(super) bootstrap: Arc<Bootstrap>,
    pub(crate) key_proxy: Option<Proxy>,
    pub(crate) allows_same_operator: bool,
}

impl Network {
    async fn check_addresses(&self, path: &Path) -> Result<(), AttemptError> {
        // Behind a proxy, this machine looks up no host.
        match self.allows_same_operator || self.client.dialer().proxy().is_some() {
            true => Ok(()),
            false => path.check_addresses(&self.client, &self.bootstrap).await,
        }
    }

    pub(super) async fn send(&self, request: &Request, table: &PathTable) -> Outcome {
        let Some(path) = table.path(request.path) else {
            return Outcome::failed(AttemptError::NoPaths);
        };
        let started = Instant::now();
        if let Err(error) = self.check_addresses(path).await {
            return Outcome::failed(error);
        }
        let check_time = started.elapsed();
        let Request { key, payload, .. } = request;
        let mut outcome =
            exchange(&path.first.relay, path.url.clone(), &key.config, payload, &self.client).await;
        outcome.setup_time += check_time;
        if let Err(AttemptError::Status(response)) = &mut outcome.reply
            && response.from == Responder::Target
            && !path.further.is_empty()
        {
            response.from = Responder::FurtherRelayOrTarget;
        }
        outcome
    }

    pub(super) async fn key_list(
        &self,
        request: &KeyRequest,
        table: &PathTable,
    ) -> Result<KeyList, AttemptError> {
        let client = &self.client;
        let target = table.target(request.target).ok_or(AttemptError::NoPaths)?;
        let hop = async |relay| {
            let path = table.between(relay, request.target).next().ok_or(AttemptError::NoPaths)?;
            self.check_addresses(path).await.map(|()| path.first.clone())
        };
        match (&request.way, &self.key_proxy) {
            (Way::Copy(relay), _) => {
                fetch::copy(&hop(*relay).await?.relay, target, None, client).await
            }
            (Way::RenewedCopy(relay, disputed), _) => {
                fetch::copy(&hop(*relay).await?.relay, target, Some(disputed), client).await
            }
            (Way::Tunnel(relay), _) => {
                fetch::through_tunnel(&*hop(*relay).await?, target, client).await
            }
            // With a proxy, no fetch is direct.
            (Way::Proxy | Way::Direct, Some(proxy)) => {
                fetch::through_proxy(proxy, target, client).await
            }
            (Way::Direct, None) => fetch::directly(target, client).await,
            (Way::Proxy, None) => Err(AttemptError::NoPaths),
        }
    }

    pub(super) async fn claims_tunnel(&self, relay: RelayId, table: &PathTable) -> Option<bool> {
        fetch::claims_tunnel(&table.hop(relay)?.relay, &self.client).await.ok()
    }
}
