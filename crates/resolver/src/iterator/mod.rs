//! Finds the servers that hold a name, and asks them. Knows nothing of validation.
//!
//! A `descent` walks down the delegations. At each it makes an `inquiry` of that zone's servers,
//! whose `addresses` may take descents of their own. `health` chooses among them, `sender` sends,
//! and `scrub` decides what a reply may be believed about.

mod addresses;
mod delegation;
mod infra_cache;
mod iteration;
mod minimise;
mod reply;
mod scrub;
mod sender;
mod state;
mod zone_query;

pub(crate) use iteration::{Iteration, Progress};
pub(crate) use reply::Reply;
pub(crate) use state::IterativeResolver;
