//! An Oblivious DoH target: it opens sealed queries, knowing what is asked but not by whom, and
//! answers them with its own validating recursive resolver.

mod access;
mod cli;
mod commands;
mod config;
mod handler;
mod keys;
mod listen;
mod recursion;
mod service;
mod shared_cache;
mod target;

pub use cli::main;
pub use keys::Keys;
pub use target::Target;
