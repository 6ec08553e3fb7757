//! An Oblivious DoH (RFC 9230) client, as a library and as a local DNS stub.
//!
//! To resolve names in an application, use [`ObliviousResolver`]. To embed the whole daemon with its
//! listeners, cache and block lists, use [`Client`]. The `odoh-client` program is [`main`].
//!
//! # Where to find things
//!
//! A query arrives at a listener in `stub`. The `odoh-dns-service` crate answers it from local
//! names, block lists, the cache or a forwarding rule if it can. Otherwise `oblivious` seals it and
//! sends it over a *path*: one or more relays, then a target.
//!
//! | Module | Job |
//! |---|---|
//! | `cli`, `commands` | the command line, and the commands that run once |
//! | `config` | the sections of `client.toml` |
//! | `client` | checks the configuration, and starts the parts below |
//! | `stub` | listeners, the dashboard, the user's rules, the Apple profile and captive portal mode |
//! | `oblivious` | sealed queries: choice of path, retries, keys and relay tokens |
//! | `servers` | which relays and targets there are, and their addresses |
//! | `install` | `odoh-client service`, which makes the client the system's resolver |

mod cli;
mod client;
mod commands;
mod config;
#[doc(hidden)]
pub mod fuzzing;
mod install;
mod oblivious;
mod public_suffix;
mod servers;
mod settings;
mod storage;
mod stub;
mod toml_text;

pub use cli::main;
pub use client::Client;
pub use oblivious::builder::{BuildError, Builder};
pub use oblivious::machine::KeySource;
pub use oblivious::resolution::{Fault, PathError, PathTaken, Resolution, ResolveError};
pub use oblivious::resolver::ObliviousResolver;
#[doc(no_inline)]
pub use {
    odoh::Suite,
    odoh_wire::{Answer, ExtendedError, Name, Rcode, Record, Rtype},
};
