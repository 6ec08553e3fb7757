//! Sending names to other resolvers. A `Route` has a `group` of `server`s, which may stand for
//! those that the `network` has supplied.

mod address;
mod error;
mod group;
mod network;
mod pool;
mod rule;
mod server;

pub use address::ServerAddress;
pub(crate) use group::Group;
pub(crate) use network::Network;
pub use rule::Route;
pub(crate) use rule::SubnetPolicy;
pub(crate) use server::Server;
