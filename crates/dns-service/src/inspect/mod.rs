//! What an operator can see and change while the service runs.

pub(crate) mod controls;
pub(crate) mod explain;
pub(crate) mod metrics;
pub(crate) mod recent;
