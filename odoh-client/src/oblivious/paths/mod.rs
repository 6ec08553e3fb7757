//! The paths to the targets: which are allowed, and what it takes to send over one. The state
//! machine decides which one a query takes.

mod pairing;
mod path;
mod table;

pub(crate) use pairing::{MAX_HOPS, explain_no_path};
pub(crate) use path::{Hop, Path};
pub(crate) use table::PathTable;
