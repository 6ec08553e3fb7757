//! A forwarding rule.

use std::fmt;

use odoh_wire::Subnet;
use serde::Deserialize;

use super::group::Group;

/// `Display` says which names go where, and how.
pub struct Route {
    /// In words.
    pub(crate) names: String,
    pub(crate) group: Group,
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

impl Route {
    /// Where it leads, and how.
    pub(crate) fn way(&self) -> String {
        let checked = if self.validates { "validated" } else { "not validated" };
        let subnet = match self.subnets {
            SubnetPolicy::Strip => "",
            SubnetPolicy::Truncate => "; with the client's subnet, cut short",
            SubnetPolicy::Forward => "; with the client's subnet",
        };
        format!("{} ({checked}{subnet})", self.group)
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} -> {}", self.names, self.way())
    }
}
