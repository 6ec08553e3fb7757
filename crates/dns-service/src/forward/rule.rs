//! A forwarding rule.

use std::fmt;

use odoh_wire::Subnet;
use serde::Deserialize;

use super::group::ServerGroup;

/// A forwarding rule: the resolvers that some names go to, unsealed, instead of the
/// [`Upstream`](crate::Upstream). Its `Display` form says which names go where, and how.
pub struct ForwardingRule {
    /// A description of the names that the rule matches.
    pub(crate) names: String,
    pub(crate) group: ServerGroup,
    pub(crate) validates: bool,
    pub(crate) subnets: SubnetPolicy,
}

/// What becomes of the EDNS Client Subnet in a query.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum SubnetPolicy {
    #[default]
    Strip,
    Truncate,
    Forward,
}

impl SubnetPolicy {
    pub(crate) fn apply(self, subnet: Subnet) -> Option<Subnet> {
        match self {
            Self::Strip => None,
            Self::Truncate => Some(subnet.coarse()),
            Self::Forward => Some(subnet),
        }
    }
}

impl ForwardingRule {
    /// Describes the rule's resolvers, and whether it validates and passes on the client's subnet.
    pub(crate) fn describe_resolvers(&self) -> String {
        let checked = if self.validates { "validated" } else { "not validated" };
        let subnet = match self.subnets {
            SubnetPolicy::Strip => "",
            SubnetPolicy::Truncate => "; with the client's subnet, truncated",
            SubnetPolicy::Forward => "; with the client's subnet",
        };
        format!("{} ({checked}{subnet})", self.group)
    }
}

impl fmt::Display for ForwardingRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} -> {}", self.names, self.describe_resolvers())
    }
}
