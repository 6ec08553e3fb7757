//! File access: bounded reads, atomic writes, state files, and the Landlock sandbox.

pub(crate) mod atomic;
pub(crate) mod landlock;
#[cfg(unix)]
mod owner;
pub(crate) mod read;
pub(crate) mod state;
