//! An Oblivious DoH relay: it forwards sealed messages, knowing who asks but not what.
//!
//! Beside that it helps clients to check a target's key, with one copy of the key list for all of
//! them and a narrow tunnel to the original. It depends on no crate that parses DNS.

mod cli;
mod config;
mod error;
mod handler;
mod key_copy;
mod policy;
mod relay;
mod tunnel;

pub use cli::main;
pub use relay::Relay;
