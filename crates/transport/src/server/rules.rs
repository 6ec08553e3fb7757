//! The server's settings that can be replaced while it runs.

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderMap;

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
    /// Counts one request against the rate limit of the client's source.
    pub(super) fn check_rate(&self, client: IpAddr) -> Result<(), Refusal> {
        match &self.rate_limiter {
            Some(limiter) if !limiter.take(client) => Err(Refusal::OverRate),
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
