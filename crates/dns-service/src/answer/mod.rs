//! The answer pipeline: everything between a received query and its encoded reply.

mod dispatch;
pub(crate) mod dns64;
mod dns64_lookup;
pub(crate) mod reply;
pub(crate) mod service;
pub(crate) mod snapshot;
pub(crate) mod upstream;
pub(crate) mod via;
