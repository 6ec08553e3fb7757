//! An Oblivious DoH client: a local DNS stub that seals each query, and sends it through a relay.
//!
//! An application embeds it by [`Client::load`] and [`Client::start`]. The `odoh-client` program is
//! [`main`].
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
//! | `stub` | listeners, the dashboard, the allow list and captive portal mode |
//! | `oblivious` | sealed queries: choice of path, retries, keys and relay tokens |
//! | `servers` | which relays and targets there are, and their addresses |
//! | `install` | `odoh-client service`, which makes the client the system's resolver |

mod cli;
mod client;
mod commands;
mod config;
#[cfg(unix)]
mod install;
mod oblivious;
mod public_suffix;
mod servers;
mod settings;
mod stub;

pub use cli::main;
pub use client::Client;
