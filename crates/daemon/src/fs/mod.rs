//! File access: bounded reads, atomic writes, state files, waiting for changes, and the Landlock
//! sandbox.

pub(crate) mod atomic;
pub(crate) mod landlock;
#[cfg(unix)]
mod owner;
pub(crate) mod read;
pub(crate) mod state;
pub(crate) mod watch;
