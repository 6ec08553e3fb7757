//! Iterative resolution (RFC 1034 §5.3.3): finds the servers that are authoritative for a name, and
//! queries them. Nothing here validates.
//!
//! From the top down:
//!
//! - [`iteration`] follows referrals from the closest cached [`delegation`], revealing as many
//!   labels as [`minimise`] allows.
//! - [`zone_query`] puts one question to one zone, trying its servers in turn.
//! - [`addresses`] finds those servers' addresses, which may take nested iterations.
//! - [`infra_cache`] chooses among the addresses, and [`sender`] sends the query.
//! - [`scrub`] classifies the response and reduces it to a [`Reply`].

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
