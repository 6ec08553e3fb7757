//! An Oblivious DoH client: a local DNS stub that seals each query, and sends it through a relay.

mod cli;
mod client;
mod commands;
mod config;
#[cfg(unix)]
mod install;
mod oblivious;
mod servers;
mod stub;

pub use cli::main;
pub use client::Client;
