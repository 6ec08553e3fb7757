//! The commands that run once and print.

mod doctor;
mod explain;
mod portal;
mod query;

pub(crate) use doctor::Doctor;
pub(crate) use explain::Explain;
pub(crate) use portal::Portal;
pub(crate) use query::Query;
