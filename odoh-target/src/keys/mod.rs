//! The target's private keys.
//!
//! [`odoh::Rotation`] decides which keys exist at a given time. The [`manager`] applies that
//! schedule and publishes the result as the [`active`] keys. A single target makes random keys and
//! saves them in a [`mod@file`]. Replicas derive theirs from a shared [`seed`].

mod active;
pub(crate) mod file;
mod manager;
mod seed;
mod settings;

pub use active::Keys;
pub(crate) use manager::KeyManager;
pub(crate) use seed::Seed;
pub(crate) use settings::{KeySettings, KeysSection};
