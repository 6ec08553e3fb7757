//! The sections of a configuration that client and target share.

mod access;
mod cache;
mod filter;
mod local;
mod routes;

pub use access::Access;
pub use cache::Cache;
pub(crate) use filter::BlockedAnswer;
pub use filter::Filter;
pub use local::Local;
pub use routes::{NetworkSection, RouteSection};

pub use crate::forward::ServerAddress;

#[cfg(test)]
mod tests {
    #[test]
    fn the_documented_defaults_are_the_real_ones() {
        odoh_testnet::assert_documented_defaults::<super::Cache>("cache");
        odoh_testnet::assert_documented_defaults::<super::Filter>("filter");
        odoh_testnet::assert_documented_defaults::<super::Local>("local");
        odoh_testnet::assert_documented_defaults::<super::RouteSection>("routes[]");
    }
}
