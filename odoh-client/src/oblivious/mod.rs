//! Resolves names obliviously. There is no fallback: when no path works, there is no answer.
//!
//! | Module | Job |
//! |---|---|
//! | `resolver`, `builder`, `resolution` | the public interface |
//! | `upstream` | the interface to the daemon's DNS service |
//! | `machine` | every decision about paths, retries, keys and probes, without I/O |
//! | `driver`, `network` | run the machine, and carry out its actions |
//! | `channel`, `time_servers` | a machine with its validation; a second one for a clock that is behind |
//! | `paths` | which relays may lead to which targets |
//! | `exchange`, `keys`, `token` | one sealed request; key lists and saved keys; a relay's token |
//! | `answer`, `validation` | what is kept of a reply, and its DNSSEC check |
//! | `error`, `fixes`, `notices`, `trouble` | what went wrong, and what the user is told to do |
//! | `maintenance` | keeps the server lists current |

mod answer;
pub(crate) mod builder;
mod channel;
pub(crate) mod driver;
pub(crate) mod error;
pub(crate) mod exchange;
pub(crate) mod fixes;
pub(crate) mod keys;
pub(crate) mod machine;
mod maintenance;
mod network;
mod notices;
pub(crate) mod paths;
pub(crate) mod proxy_status;
pub(crate) mod resolution;
pub(crate) mod resolver;
pub(crate) mod settings;
mod time_servers;
pub(crate) mod token;
pub(crate) mod trouble;
pub(crate) mod upstream;
mod validation;
