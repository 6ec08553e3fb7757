//! The target's private keys. The library's `Rotation` says which there are at any time; `manager`
//! follows it, with random keys in `file` or with those that replicas derive from a `seed`.

mod active;
pub(crate) mod file;
mod manager;
mod seed;
mod settings;

pub use active::Keys;
pub(crate) use manager::Keeper;
pub(crate) use seed::Seed;
pub(crate) use settings::{KeySettings, KeysSection};
