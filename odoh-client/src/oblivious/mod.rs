//! Resolves names obliviously. There is no fallback: when no path works, there is no answer.
//!
//! | Module | Job |
//! |---|---|
//! | `resolver`, `builder`, `resolution` | the public interface |
//! | `machine` | every decision about paths, retries, keys and probes, without I/O |
//! | `driver`, `network` | run the machine, and carry out its actions |
//! | `paths` | which relays may lead to which targets |
//! | `exchange`, `keys`, `token` | one sealed request; key lists and saved keys; a relay's token |
//! | `answer`, `validation` | what is kept of a reply, and its DNSSEC check |
//! | `maintenance` | keeps the server lists current |

mod answer;
pub(crate) mod builder;
pub(crate) mod driver;
pub(crate) mod error;
pub(crate) mod exchange;
pub(crate) mod keys;
pub(crate) mod machine;
mod maintenance;
mod network;
pub(crate) mod paths;
pub(crate) mod proxy_status;
pub(crate) mod resolution;
pub(crate) mod resolver;
pub(crate) mod settings;
pub(crate) mod token;
mod validation;
