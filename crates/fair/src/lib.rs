//! Limits that many users share, in which the largest holder gives way.
//!
//! A plain semaphore serves whoever comes first, so a few heavy users can shut everyone else out.
//! A [`FairLimit`] knows the [`Holder`] of each unit. When it is full, a newcomer takes a unit
//! from whoever has the most.
//!
//! This crate is an internal part of the ODoH suite. Applications should use the `odoh` and
//! `odoh-client` crates.

mod eviction;
mod holder;
mod ledger;
mod limit;

pub use eviction::Eviction;
pub use holder::{Holder, Site};
pub use limit::{FairLimit, Lease};
