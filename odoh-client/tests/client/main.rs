//! The client over real TLS, through real relays, to a target that records what it is sent.

#![cfg(test)]

mod commands;
mod dashboard;
mod discovery;
mod exceptions;
mod keys;
mod library;
mod privacy;
mod resilience;
mod rig;
mod test_network;
mod tokens;
