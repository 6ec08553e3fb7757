//! The HTTP server.
//!
//! A [`Handler`] sees only whole requests that are within the [`Limits`]. Listeners for other
//! protocols come under the same [`Rules`] by registering each connection as an
//! [`AdmittedConnection`].

mod admission;
mod connection;
mod connection_table;
mod counters;
mod deadlines;
mod handler;
mod limits;
mod metrics;
mod permit;
mod proxies;
mod request;
mod rules;
mod state;

#[allow(deprecated)]
pub use crate::deprecated::Guest;
pub use admission::AdmittedConnection;
pub use handler::{Handler, Refusal, Request, Response, cacheable, holder_of, response, tunnel};
pub use limits::Limits;
pub use metrics::ResponseCounts;
pub use permit::Permit;
pub use proxies::Proxies;
pub use rules::{Admission, Rules};
pub use state::Server;
