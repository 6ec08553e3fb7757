//! The settings that govern the relay's outgoing requests. A reload replaces them as a whole.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;
use odoh_daemon::sections::Outbound;
use odoh_formats::{Host, Period};
use odoh_transport::client::{Client, Dialer, Lookup};
use odoh_transport::tls::ClientTls;
use serde::Deserialize;

use crate::policy::Policy;

/// The age from which a request to a full next hop gives way to one from a source that has no more.
/// Nearly every query is answered sooner, and many users may share one source.
const EVICT_AFTER: Duration = Duration::from_secs(1);

/// The `[key_copy]` section.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct KeyCopySettings {
    /// The least time for which a copy is kept, even if the target's `max-age` is shorter.
    pub(crate) min_age: Period,
    /// How many times in a row a copy may change before it expires.
    pub(crate) refresh_burst: NonZeroU32,
    /// The time that it takes to regain one such change.
    pub(crate) refresh_every: Period,
}

impl Default for KeyCopySettings {
    fn default() -> Self {
        Self {
            min_age: Period::seconds(600),
            refresh_burst: const { NonZeroU32::new(3).expect("not zero") },
            refresh_every: Period::seconds(180),
        }
    }
}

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
        let client = Client::new(dialer, tls, policy.pool_limits());
        let client = Arc::new(client.with_eviction_after(EVICT_AFTER));
        RelaySettings { policy, credentials, key_copy, client }
    }
}
