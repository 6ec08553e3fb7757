//! Decides how a DNS name is treated: block and allow lists, local records, special-use names,
//! forwarding rules and protection against rebinding. This crate does no I/O.
//!
//! It is an internal part of the ODoH suite. The crates meant for applications are `odoh` and
//! `odoh-client`.

mod cloaking;
mod deprecated;
mod forwarding;
mod hosts;
mod lists;
mod local;
mod rebinding;
mod special_use;

pub use deprecated::*;
pub use forwarding::ForwardingTable;
pub use lists::{
    List, ListFormat, ListOptions, ListReport, Lists, Match, NameList, SkipReason, SkippedLines,
    Subject, Verdict,
};
pub use local::{LocalAnswer, LocalNames};
pub use rebinding::drop_private_addresses;
pub use special_use::SpecialUse;
