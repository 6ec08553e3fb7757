//! Lists that come from URLs. `refresh` schedules the downloads, `fetch` makes one, and `saved`
//! keeps the last good copy for the next start.

mod fetch;
mod progress;
mod refresh;
pub(crate) mod saved;

pub(crate) use progress::Downloads;
