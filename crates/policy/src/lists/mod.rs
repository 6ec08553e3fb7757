//! Block and allow lists. `syntax` reads each line into rules, which a `list` keeps as `names`,
//! `wildcards` and `regexes`.

mod list;
mod names;
mod regexes;
mod rpz;
mod syntax;
mod wildcards;

use std::sync::Arc;

use odoh_wire::Name;

pub(crate) use list::Matched;
pub use list::{List, ListReport, Match};

/// Clones share their lists.
#[derive(Clone, Default)]
pub struct Lists {
    pub block: NameList,
    pub allow: NameList,
}

/// What the lists say about a name.
pub enum Verdict<'a> {
    Unlisted,
    Blocked(Match<'a>),
    /// By this rule, and in spite of that one.
    Allowed(Match<'a>, Option<Match<'a>>),
}

impl Lists {
    /// An allow entry wins over any block entry.
    pub fn blocks(&self, name: &Name) -> bool {
        self.block.find(name).is_some() && !self.allows(name)
    }

    pub fn allows(&self, name: &Name) -> bool {
        self.allowance(name).is_some()
    }

    pub fn verdict(&self, name: &Name) -> Verdict<'_> {
        match (self.allowance(name), self.block.find(name)) {
            (Some(allowed), blocked) => Verdict::Allowed(allowed, blocked),
            (None, Some(blocked)) => Verdict::Blocked(blocked),
            (None, None) => Verdict::Unlisted,
        }
    }

    fn allowance(&self, name: &Name) -> Option<Match<'_>> {
        let entries = self.allow.0.iter().map(|list| ((), &**list, &list.entries));
        let all = self.allow.0.iter().chain(&self.block.0);
        let exceptions = all.map(|list| ((), &**list, &list.exceptions));
        list::find(entries.chain(exceptions), name).map(|((), found)| found)
    }
}

/// Any number of lists, taken together.
#[derive(Clone, Default)]
pub struct NameList(Vec<Arc<List>>);

impl NameList {
    /// Adds the entries of a list. A line that is no rule is reported and skipped.
    pub fn extend(&mut self, text: &str) -> ListReport {
        let list = List::parse("a list", text);
        let report = list.report().clone();
        self.push(list.into());
        report
    }

    pub fn push(&mut self, list: Arc<List>) {
        self.0.push(list);
    }

    pub fn iter(&self) -> impl Iterator<Item = &List> {
        self.0.iter().map(|list| &**list)
    }

    /// The closest entry that covers the name. Exceptions are not looked at.
    pub fn find(&self, name: &Name) -> Option<Match<'_>> {
        Self::find_among([((), self)].into_iter(), name).map(|((), found)| found)
    }

    pub(crate) fn find_among<'a, T: Copy>(
        groups: impl Iterator<Item = (T, &'a Self)> + Clone,
        name: &Name,
    ) -> Option<(T, Match<'a>)> {
        let sets = |(tag, group): (T, &'a Self)| {
            group.0.iter().map(move |list| (tag, &**list, &list.entries))
        };
        list::find(groups.flat_map(sets), name)
    }

    pub(crate) fn excepts(&self, name: &Name) -> bool {
        list::find(self.0.iter().map(|list| ((), &**list, &list.exceptions)), name).is_some()
    }
}
