//! The answer pipeline and the DNS listeners that the ODoH client and target share.
//!
//! This is a supporting crate of those daemons. The crates meant for applications are `odoh` and
//! `odoh-client`.
//!
//! ```text
//! parse → access → local names → block lists → answer cache, else upstream → check aliases → encode
//! ```
//!
//! A [`Service`] takes each query through these steps. Only its [`Upstream`] differs between the
//! daemons: an oblivious path in the client, and recursion in the target. A [`ForwardingRule`]
//! sends some names to other resolvers instead.
//!
//! | Folder | Holds |
//! |---|---|
//! | `listen` | the UDP, TCP, DoT, DoQ and DoH listeners |
//! | `answer` | the pipeline: deciding a query, fetching its answer and building the reply |
//! | `cache` | the answer cache, and the file that keeps it across restarts |
//! | `forward` | forwarding rules and their resolvers |
//! | `nat64` | finding the NAT64 prefix, from which `answer` synthesises AAAA records |
//! | `lists` | block lists and allow lists, from files and URLs |
//! | `inspect` | metrics, recent queries, explanations, API calls and commands |
//! | `user_rules` | the names that the user has allowed or blocked |
//! | [`config`] | the configuration sections from which [`Settings`] are built |

pub mod anchors;
mod answer;
mod cache;
mod clock;
pub mod config;
mod deprecated;
mod forward;
#[doc(hidden)]
pub mod fuzzing;
mod inspect;
mod listen;
mod lists;
mod nat64;
mod protocol;
mod settings;
mod user_rules;

pub use answer::service::Service;
pub use answer::upstream::{Egress, Lookup, Upstream};
pub use cache::upkeep::CacheFile;
#[allow(deprecated)]
pub use deprecated::{Encrypted, Outreach, Route};
pub use forward::{ForwardingRule, NetworkResolvers, Server};
pub use inspect::api::record_to_json;
pub use inspect::commands::{CacheCommand, ExplainCommand};
pub use inspect::explain::{Explanation, Outcome};
pub use inspect::lists::ListStatus;
pub use inspect::pasted::{NoName, name_or_url};
pub use inspect::preview::Preview;
pub use inspect::recent::{RecentQuery, RecentReport};
pub use listen::{Doh, EncryptedListeners, serve_dns, serve_dns_on};
pub use nat64::{Nat64, PrefixSource};
pub use settings::{Sections, Settings};
pub use user_rules::{UserAction, UserRule, UserRules};
