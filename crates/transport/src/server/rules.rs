//! The server's settings that can be replaced while it runs.

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderMap;
use odoh_fair::Holder;
use odoh_formats::Network;

use super::handler::Refusal;
use super::limits::Limits;
use super::proxies::Proxies;
use crate::rate::PerSource;

/// Decides who may use a private server.
pub trait Admission: Send + Sync {
    /// Checks a request by its headers and its client's address. For a protocol without headers,
    /// `headers` is empty.
    fn admit(&self, headers: &HeaderMap, client: IpAddr) -> Result<(), Refusal>;
}

/// The settings of a [`Server`](super::Server). All of them can be replaced while it runs.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Rules {
    /// The limits on connections and requests.
    pub limits: Limits,
    /// The reverse proxies that are trusted to report a client's address.
    pub proxies: Proxies,
    /// The networks of relays, each of which counts as many users and has no limits of its own.
    pub known_relays: Vec<Network>,
    /// The access control. `None` admits everyone.
    pub admission: Option<Arc<dyn Admission>>,
}

/// The current [`Rules`], with the rate limiter that was built from them.
pub(super) struct ActiveRules {
    pub(super) rules: Rules,
    rate_limiter: Option<PerSource>,
}

impl From<Rules> for ActiveRules {
    fn from(rules: Rules) -> Self {
        Self { rate_limiter: rules.limits.rate().map(PerSource::new), rules }
    }
}

impl ActiveRules {
    /// Returns the holder toward whose limits a client's requests count.
    pub(super) fn holder_of(&self, client: IpAddr) -> Holder {
        let is_relay = self.rules.known_relays.iter().any(|network| network.contains(client));
        if is_relay { Holder::of_relay(client) } else { Holder::of(client) }
    }

    /// Counts one request against the rate limit of its source.
    pub(super) fn check_rate(&self, holder: Holder) -> Result<(), Refusal> {
        match &self.rate_limiter {
            Some(limiter) if !limiter.take_for(holder) => Err(Refusal::OverRate),
            _ => Ok(()),
        }
    }

    /// Applies the access control, if there is one.
    pub(super) fn check_access(&self, headers: &HeaderMap, client: IpAddr) -> Result<(), Refusal> {
        match &self.rules.admission {
            Some(admission) => admission.admit(headers, client),
            None => Ok(()),
        }
    }
}
