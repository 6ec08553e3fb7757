//! Lists of names, used as block lists, as allow lists and in forwarding rules.
//!
//! `syntax` and `rpz` parse each line into the types of `rule`. A `list` stores its rules in
//! `names`, `wildcards` and `regexes`, and `lookup` finds the most specific rule for a name.

mod list;
mod lookup;
mod names;
mod regexes;
mod rpz;
mod rule;
mod syntax;
mod wildcards;

use std::sync::Arc;

use odoh_wire::Name;

pub use list::{List, ListReport};
pub use lookup::Match;
pub(crate) use lookup::MatchKind;
use lookup::RuleSet;

/// The block lists and allow lists that are in force. Clones share the parsed lists.
#[derive(Clone, Default)]
pub struct Lists {
    /// The lists of names to block.
    pub block: NameList,
    /// The lists of names never to block.
    pub allow: NameList,
}

/// What the block lists and allow lists say about a name.
pub enum Verdict<'a> {
    /// No rule matches the name.
    Unlisted,
    /// The name is blocked by this rule.
    Blocked(Match<'a>),
    /// The name is allowed by the first rule. The second is the blocking rule that it overrides,
    /// if there is one.
    Allowed(Match<'a>, Option<Match<'a>>),
}

impl Lists {
    /// Returns whether a block list matches `name` and nothing [allows](Self::allows) it.
    pub fn blocks(&self, name: &Name) -> bool {
        self.block.find(name).is_some() && !self.allows(name)
    }

    /// Returns whether an allow list, or an exception in any list, matches `name`. Either one
    /// overrides every blocking rule, however specific.
    pub fn allows(&self, name: &Name) -> bool {
        self.find_allowing_rule(name).is_some()
    }

    /// Returns the same decision as [`Lists::blocks`], with the rules that led to it.
    pub fn verdict(&self, name: &Name) -> Verdict<'_> {
        match (self.find_allowing_rule(name), self.block.find(name)) {
            (Some(allowed), blocked) => Verdict::Allowed(allowed, blocked),
            (None, Some(blocked)) => Verdict::Blocked(blocked),
            (None, None) => Verdict::Unlisted,
        }
    }

    fn find_allowing_rule(&self, name: &Name) -> Option<Match<'_>> {
        let exceptions = self.allow.exceptions().chain(self.block.exceptions());
        lookup::find(self.allow.entries().chain(exceptions), name)
    }
}

/// Any number of [`List`]s that are searched as one.
#[derive(Clone, Default)]
pub struct NameList {
    lists: Vec<Arc<List>>,
}

impl NameList {
    /// Parses `text` with [`List::parse`], adds the result, and returns its report.
    pub fn extend(&mut self, text: &str) -> ListReport {
        let list = List::parse("a list", text);
        let report = list.report().clone();
        self.push(list.into());
        report
    }

    /// Adds a parsed list. When two rules are equally specific, the earlier list wins.
    pub fn push(&mut self, list: Arc<List>) {
        self.lists.push(list);
    }

    /// Returns the lists, in the order in which they were added.
    pub fn iter(&self) -> impl Iterator<Item = &List> {
        self.lists.iter().map(Arc::as_ref)
    }

    /// Returns the most specific rule that matches `name`: an exact name, then a pattern, then the
    /// longest suffix. Exceptions are ignored.
    pub fn find(&self, name: &Name) -> Option<Match<'_>> {
        lookup::find(self.entries(), name)
    }

    /// Searches several groups like [`NameList::find`], and also returns the winning group's tag.
    pub(crate) fn find_among<'a, T: Copy>(
        groups: impl Iterator<Item = (T, &'a Self)> + Clone,
        name: &Name,
    ) -> Option<(T, Match<'a>)> {
        let sets = groups.flat_map(|(tag, group)| group.entries().map(move |set| (tag, set)));
        lookup::find_tagged(sets, name)
    }

    pub(crate) fn has_exception_for(&self, name: &Name) -> bool {
        lookup::find(self.exceptions(), name).is_some()
    }

    fn entries(&self) -> impl Iterator<Item = RuleSet<'_>> + Clone {
        self.lists.iter().map(|list| RuleSet { origin: list.origin(), rules: &list.entries })
    }

    fn exceptions(&self) -> impl Iterator<Item = RuleSet<'_>> + Clone {
        self.lists.iter().map(|list| RuleSet { origin: list.origin(), rules: &list.exceptions })
    }
}
