//! An Oblivious DoH relay (the "proxy" of RFC 9230). It forwards sealed messages, and so learns who
//! asks but not what.
//!
//! The relay also helps clients to check a target's key. It serves one shared copy of each target's
//! key list, and opens a restricted tunnel through which a client can fetch the original. It depends
//! on no crate that parses DNS.
//!
//! This library exists for the `odoh-relay` program and for tests. Applications should use the
//! `odoh` and `odoh-client` crates.

mod cli;
mod config;
mod error;
mod handler;
mod key_copy;
mod next_hop;
mod policy;
mod proxy_status;
mod relay;
mod settings;
mod tunnel;

pub use cli::main;
pub use relay::Relay;
