//! Carries out the state machine's requests on the network.

use std::sync::Arc;

use odoh_transport::client::{Client, Proxy};

use super::error::AttemptError;
use super::exchange::exchange;
use super::keys::fetch;
use super::machine::{Hints, KeyList, KeyRequest, Outcome, RelayId, Request, Way};
use super::paths::{Path, PathTable};

/// The HTTPS client, with the settings that decide what it may send where.
pub(crate) struct Network {
    pub(crate) client: Arc<Client>,
    pub(crate) key_proxy: Option<Proxy>,
    pub(crate) allows_same_operator: bool,
}

impl Network {
    async fn check_addresses(&self, path: &Path) -> Result<(), AttemptError> {
        match self.allows_same_operator {
            true => Ok(()),
            false => path.check_addresses(self.client.dialer()).await,
        }
    }

    pub(super) async fn send(&self, request: &Request, table: &PathTable) -> Outcome {
        let failed = |error| Outcome { reply: Err(error), hints: Hints::default() };
        let Some(path) = table.path(request.path) else { return failed(AttemptError::NoPaths) };
        if let Err(error) = self.check_addresses(path).await {
            return failed(error);
        }
        let Request { key, payload, .. } = request;
        exchange(&path.first.relay, path.url.clone(), &key.config, payload, &self.client).await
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
