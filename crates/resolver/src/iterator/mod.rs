//! Iterative resolution (RFC 1034 §5.3.3): finds the servers that are authoritative for a name, and
//! queries them. Nothing here validates.
//!
//! From the top down:
//!
//! - [`iteration`] follows referrals from the closest [`delegation`] in the [`delegation_cache`],
//!   revealing as many labels as [`minimise`] allows. All iterations for one question share a
//!   [`question_state`], and leave what can wait to the [`background`].
//! - [`zone_query`] puts one question to one zone. [`addresses`] finds the zone's servers,
//!   [`selection`] chooses among them by what the [`infra_cache`] knows, and [`tries`] tracks the
//!   [`attempt`]s at each.
//! - [`sender`] sends one query with its [`cookies`], unless the same one is [`in_flight`].
//! - [`scrub`] reduces a response to a [`Reply`], and the [`judge`] decides whether to use it.

mod addresses;
mod attempt;
mod background;
mod cookies;
mod delegation;
mod delegation_cache;
mod in_flight;
mod infra_cache;
mod iteration;
mod judge;
mod minimise;
mod question_state;
mod reply;
mod rtt;
mod saved;
mod scrub;
mod selection;
mod sender;
mod state;
mod tries;
mod zone_query;

pub(crate) use iteration::{Iteration, Progress};
pub(crate) use question_state::QuestionState;
pub(crate) use reply::Reply;
pub(crate) use state::IterativeResolver;
