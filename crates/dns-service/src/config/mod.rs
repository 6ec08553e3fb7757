//! The configuration sections that the client and the target share.

mod access;
mod cache;
mod filter;
mod forwarding;
mod groups;
mod list_source;
mod local;

pub use access::Access;
pub use cache::Cache;
pub(crate) use filter::BlockedAnswer;
pub use filter::Filter;
pub use forwarding::{ForwardingRuleSection, NetworkSection};
pub use local::Local;

#[allow(deprecated)]
pub use crate::deprecated::RouteSection;
pub use crate::forward::ServerAddress;

#[cfg(test)]
mod tests {
    #[test]
    fn the_documented_defaults_are_the_real_ones() {
        odoh_testnet::assert_documented_defaults::<super::Cache>("cache");
        odoh_testnet::assert_documented_defaults::<super::Filter>("filter");
        odoh_testnet::assert_documented_defaults::<super::Local>("local");
        odoh_testnet::assert_documented_defaults::<super::groups::GroupSection>("filter.groups[]");
        odoh_testnet::assert_documented_defaults::<super::ForwardingRuleSection>("routes[]");
    }
}
