//! The commands that run once and print.

mod blocking;
mod doctor;
mod explain;
pub(crate) mod import;
mod portal;
mod query;

pub(crate) use blocking::BlockingCommand;
pub(crate) use doctor::Doctor;
pub(crate) use explain::explain;
pub(crate) use import::Import;
pub(crate) use portal::Portal;
pub(crate) use query::Query;
