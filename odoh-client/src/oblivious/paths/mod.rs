//! The paths to the targets: which are allowed, which work, and which one to take.

mod health;
mod hop;
mod pairing;
mod path;
mod target_key;
mod tries;

pub(crate) use health::{Health, Standing};
pub(crate) use hop::Hop;
pub(crate) use pairing::{MAX_HOPS, explain_no_route};
pub(crate) use path::{Destination, Route, Routes};
pub(crate) use target_key::Fetched;
pub(crate) use tries::Tries;
