//! Lists that come from URLs.

mod fetch;
mod refresh;
pub(crate) mod saved;
