//! Small formats that several crates read: address classes, NAT64 prefixes, hosts, DNS stamps,
//! sizes, durations and text files. This crate does no I/O.
//!
//! It is an internal part of the ODoH suite. The crates meant for applications are `odoh` and
//! `odoh-client`.

mod address;
mod deprecated;
mod host;
mod nat64;
mod quantity;
mod stamp;
pub mod text;

pub use address::{AddressClass, Network};
pub use deprecated::*;
pub use host::{Host, InvalidHost, to_ascii};
pub use nat64::Nat64Prefix;
pub use quantity::{Period, Size};
pub use stamp::{DirectProtocol, InvalidStamp, Stamp, StampKind};
