//! Which relays and targets there are, who runs them, and what their addresses are.

pub(crate) mod bootstrap;
pub(crate) mod builtin;
pub(crate) mod directory;
mod draw;
pub(crate) mod endpoint;
pub(crate) mod signed_lists;
