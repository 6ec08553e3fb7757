//! The commands that run once and print.

mod blocking;
mod doctor;
pub(crate) mod import;
mod portal;
mod query;

pub(crate) use blocking::BlockingCommand;
pub(crate) use doctor::Doctor;
pub(crate) use import::Import;
pub(crate) use portal::Portal;
pub(crate) use query::Query;
