//! The settings that govern the relay's outgoing requests. A reload replaces them as a whole.

use std::collections::HashMap;
use std::sync::Arc;

use http::HeaderValue;
use odoh_daemon::sections::Outbound;
use odoh_formats::Host;
use odoh_transport::client::{Client, Dialer, Lookup};
use odoh_transport::tls::ClientTls;

use crate::key_copy::KeyCopySettings;
use crate::policy::Policy;

/// The settings as read from the configuration, before there is an HTTPS client for them.
pub(crate) struct LoadedSettings {
    pub(crate) policy: Policy,
    pub(crate) credentials: HashMap<Host, HeaderValue>,
    pub(crate) key_copy: KeyCopySettings,
    pub(crate) outbound: Outbound,
    pub(crate) tls: ClientTls,
}

/// The settings of a running relay, with the HTTPS client that enforces their address guard.
pub(crate) struct RelaySettings {
    pub(crate) policy: Policy,
    /// The `Authorization` value for each next hop that requires a token.
    pub(crate) credentials: HashMap<Host, HeaderValue>,
    pub(crate) key_copy: KeyCopySettings,
    pub(crate) client: Arc<Client>,
}

impl LoadedSettings {
    /// Adds an HTTPS client that resolves host names through `lookup`.
    ///
    /// The client starts with an empty pool, so after a reload no request uses a connection that only
    /// the old address guard allowed.
    pub(crate) fn with_client(self, lookup: Arc<dyn Lookup>) -> RelaySettings {
        let Self { policy, credentials, key_copy, outbound, tls } = self;
        let guard = policy.clone();
        let dialer =
            Dialer::new(outbound.hosts, lookup).guarded(move |address| guard.may_reach(address));
        let client = Arc::new(Client::new(dialer, tls, policy.pool_limits()));
        RelaySettings { policy, credentials, key_copy, client }
    }
}
