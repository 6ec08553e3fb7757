//! The subcommands that only the target has.

pub(crate) mod insecure;
pub(crate) mod keys;
pub(crate) mod trace;
