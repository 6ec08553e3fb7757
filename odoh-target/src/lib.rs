//! An Oblivious DoH (RFC 9230) target. A target decrypts the queries that relays forward, so it
//! learns the question but not the client's address. This one answers them with its own validating
//! recursive resolver.
//!
//! This crate is the `odoh-target` daemon. Its library lets tests and the demo run a [`Target`] in
//! their own process. The crates meant for applications are `odoh` and `odoh-client`.

mod access;
mod cli;
mod commands;
mod config;
mod dashboard;
mod errors;
#[doc(hidden)]
pub mod fuzzing;
mod handler;
mod keys;
mod listen;
mod memory;
mod negative_anchors;
mod recursion;
mod service;
mod settings;
mod shared_cache;
mod target;

pub use cli::main;
pub use keys::Keys;
pub use target::Target;
