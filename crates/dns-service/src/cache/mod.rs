//! The answer cache, in `memory` and saved to a `file` across restarts.

pub(crate) mod file;
pub(crate) mod memory;
pub(crate) mod persister;
pub(crate) mod upkeep;
