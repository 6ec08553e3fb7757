//! What client and target share: the path from a query to its reply, and the DNS listeners.
//!
//! ```text
//! parse → access → local names → block list → answer cache, else upstream → check aliases → encode
//! ```
//!
//! `listen` hands each query to the `service`. What is `in_force` decides it, `dispatch` asks for
//! what the `cache` lacks, and `replier` words the reply. Only the [`Upstream`] differs between the
//! roles: an oblivious route in the client, recursion in the target. A route may `forward` a name
//! instead.

pub mod anchors;
mod answer;
mod cache;
pub mod config;
mod forward;
#[doc(hidden)]
pub mod fuzzing;
mod inspect;
mod listen;
mod lists;
mod protocol;
mod settings;

pub use answer::service::Service;
pub use answer::upstream::{Lookup, Outreach, Upstream};
pub use cache::file::CacheFile;
pub use forward::Route;
pub use inspect::controls::ListStatus;
pub use inspect::explain::{Explanation, Outcome};
pub use inspect::recent::RecentQuery;
pub use listen::{Doh, Encrypted, serve_dns};
pub use settings::{Sections, Settings};
