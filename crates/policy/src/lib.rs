//! From a name to a verdict: block and allow lists, local records, special-use names, routes and
//! rebinding. No I/O.

mod forwarding;
mod hosts;
mod lists;
mod local;
mod rebinding;
mod special_use;

pub use forwarding::RouteTable;
pub use lists::{List, ListReport, Lists, Match, NameList, Verdict};
pub use local::{LocalAnswer, LocalNames};
pub use rebinding::drop_private_addresses;
pub use special_use::SpecialUse;
