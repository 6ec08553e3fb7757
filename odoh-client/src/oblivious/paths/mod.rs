//! The paths to the targets: which are allowed, which work, and which one to take.

mod attempts;
mod health;
mod hop;
mod pairing;
mod path;
mod target_key;

pub(crate) use attempts::Attempts;
pub(crate) use health::{Availability, Health};
pub(crate) use hop::Hop;
pub(crate) use pairing::{MAX_HOPS, explain_no_path};
pub(crate) use path::{Destination, Path, Paths};
pub(crate) use target_key::Fetched;
