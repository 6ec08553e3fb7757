//! What an operator can see and change while the service runs.

pub(crate) mod api;
pub(crate) mod commands;
pub(crate) mod controls;
pub(crate) mod explain;
pub(crate) mod lists;
pub(crate) mod metrics;
pub(crate) mod pasted;
pub(crate) mod preview;
pub(crate) mod recent;
