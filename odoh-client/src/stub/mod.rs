//! The side of the client that faces the user: its listeners, its dashboard and its controls.

pub(crate) mod captive_portal;
pub(crate) mod dashboard;
pub(crate) mod listeners;
pub(crate) mod profile;
pub(crate) mod rule_book;
