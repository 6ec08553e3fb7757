//! Lists of names and networks, used as block lists, as allow lists and in forwarding rules.
//!
//! The parsers in `dialects` turn each line into the types of `rule`. A `list` sorts its rules into
//! one `index` for each effect, and keeps a `report` of what it skipped. `lookup` finds the most
//! specific rule in those indexes, and `verdict` weighs blocking rules against exceptions.

mod dialects;
mod format;
mod index;
mod list;
mod lookup;
mod name_list;
mod report;
mod rule;
mod verdict;

pub use format::{ListFormat, ListOptions};
pub use list::List;
pub(crate) use list::ListBuilder;
pub use lookup::Match;
pub(crate) use lookup::MatchKind;
pub use name_list::NameList;
pub use report::{ListReport, SkipReason, SkippedLines};
pub use verdict::{Lists, Subject, Verdict};
