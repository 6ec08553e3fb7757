//! From a name to a verdict: block and allow lists, special-use names, rebinding. No I/O.

mod lists;
mod rebinding;
mod special_use;

pub use lists::{ListReport, Lists, NameList};
pub use rebinding::drop_private_addresses;
pub use special_use::SpecialUse;
