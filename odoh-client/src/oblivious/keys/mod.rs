//! The I/O behind the targets' keys: reading key lists, and saving keys for the next start. The
//! state machine decides when a list is read, and which key is used.

pub(crate) mod fetch;
pub(crate) mod store;
mod tunnel;
