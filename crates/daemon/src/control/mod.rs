//! The control socket, over which commands reach the running daemon.
//!
//! It lives in the state folder and serves the admin listener's JSON API. File permissions are its
//! only guard, so it needs no token and no network port.

mod client;
pub(crate) mod request;
pub(crate) mod server;
#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(windows, path = "windows.rs")]
mod socket;

pub use client::{Control, ControlError};
