//! Forwarding names to other resolvers. A `rule` has a `group` of `server`s, one of which may stand
//! for the resolvers that the `network` has supplied.

mod address;
mod attempt;
mod error;
mod group;
mod network;
mod pool;
mod rule;
mod server;

pub use address::ServerAddress;
pub(crate) use attempt::UpstreamMetrics;
pub(crate) use group::ServerGroup;
pub use network::NetworkResolvers;
pub(crate) use network::scutil_resolvers;
pub use rule::ForwardingRule;
pub(crate) use rule::SubnetPolicy;
pub use server::Server;
