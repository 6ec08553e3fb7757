//! Several lists that are searched as one.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::net::IpAddr;
use std::sync::Arc;

use odoh_wire::{Name, Rtype};

use super::list::List;
use super::lookup::{self, Match, NameProbe, RuleSet};
use super::report::ListReport;
use super::rule::{Action, Effect};

/// Any number of [`List`]s that are searched as one.
#[derive(Clone, Default)]
pub struct NameList {
    lists: Vec<Arc<List>>,
    /// The fingerprints of the rules that a `$badfilter` in any of the lists turns off.
    disabled: Arc<HashSet<u64>>,
}

/// A name or address that is being looked up.
pub(super) enum Probe<'n> {
    /// A name, and the type of its query. Without a type, only rules for all types apply.
    Name(NameProbe<'n>, Option<Rtype>),
    Address(IpAddr, Rtype),
}

impl Probe<'_> {
    fn find<'a>(&self, sets: impl Iterator<Item = RuleSet<'a>> + Clone) -> Option<Match<'a>> {
        let rtype = match self {
            Self::Name(_, rtype) => *rtype,
            Self::Address(_, rtype) => Some(*rtype),
        };
        let sets = sets.filter(move |set| set.index.effect.types.include(rtype));
        match self {
            Self::Name(name, _) => name.find(sets.map(|set| ((), set))).map(|((), found)| found),
            Self::Address(address, _) => lookup::find_address(sets, *address),
        }
    }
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
        if !list.disabled.is_empty() {
            Arc::make_mut(&mut self.disabled).extend(&list.disabled);
        }
        self.lists.push(list);
    }

    /// Adds each list of `other`, without copying its rules.
    pub fn extend_from(&mut self, other: &Self) {
        other.lists.iter().for_each(|list| self.push(list.clone()));
    }

    /// Returns the lists, in the order in which they were added.
    pub fn iter(&self) -> impl Iterator<Item = &List> {
        self.lists.iter().map(Arc::as_ref)
    }

    /// Returns the most specific rule that matches `name`: an exact name, then a pattern, then the
    /// longest suffix. Exceptions are ignored, and so are rules for only some types of query.
    pub fn find(&self, name: &Name) -> Option<Match<'_>> {
        Self::find_among([((), self)].into_iter(), name).map(|((), found)| found)
    }

    /// Searches several groups like [`NameList::find`], and also returns the winning group's tag.
    pub(crate) fn find_among<'a, T: Copy>(
        groups: impl Iterator<Item = (T, &'a Self)> + Clone,
        name: &Name,
    ) -> Option<(T, Match<'a>)> {
        let sets = groups.flat_map(|(tag, group)| group.plain_sets().map(move |set| (tag, set)));
        NameProbe::new(name).find(sets)
    }

    /// Searches like [`NameList::find`], but prefers any domain to a pattern, as dnscrypt-proxy does.
    pub(crate) fn find_domain_first(&self, name: &Name) -> Option<Match<'_>> {
        let probe = NameProbe::new(name);
        let sets = self.plain_sets().map(|set| ((), set));
        let ((), found) = probe.find_domain(sets.clone()).or_else(|| probe.find_pattern(sets))?;
        Some(found)
    }

    pub(crate) fn has_exception_for(&self, name: &Name) -> bool {
        let probe = Probe::Name(NameProbe::new(name), None);
        self.find_in_force(&probe, |effect| effect.action == Action::Except).is_some()
    }

    /// Returns whether some blocking rule matches, before any other rule has had its say.
    pub(super) fn may_block(&self, probe: &Probe<'_>) -> bool {
        probe.find(self.sets().filter(|set| set.index.effect.action == Action::Block)).is_some()
    }

    /// Returns the most specific rule with a `wanted` effect that no closer rule of its own list
    /// overrules.
    pub(super) fn find_in_force(
        &self,
        probe: &Probe<'_>,
        wanted: impl Fn(&Effect) -> bool,
    ) -> Option<Match<'_>> {
        let in_list = |list| {
            let sets = self.sets_of(list);
            let found = probe.find(sets.clone().filter(|set| wanted(&set.index.effect)))?;
            let is_overruled = list.closest_wins && {
                let action = found.effect.action;
                let rival = probe.find(sets.filter(|set| !wanted(&set.index.effect)));
                // Of two rules for the same name, the one that does not block wins.
                let rank = |rule: &Match<'_>, action| (rule.closeness(), action != Action::Block);
                rival.is_some_and(|rival| rank(&rival, rival.effect.action) > rank(&found, action))
            };
            (!is_overruled).then_some(found)
        };
        self.iter().filter_map(in_list).min_by_key(|found| Reverse(found.closeness()))
    }

    /// Returns the indexes of the blocking rules that apply to every type of query.
    fn plain_sets(&self) -> impl Iterator<Item = RuleSet<'_>> + Clone {
        self.sets().filter(|set| {
            set.index.effect.action == Action::Block && set.index.effect.types.include(None)
        })
    }

    pub(super) fn sets(&self) -> impl Iterator<Item = RuleSet<'_>> + Clone {
        self.lists.iter().flat_map(|list| self.sets_of(list))
    }

    fn sets_of<'a>(&'a self, list: &'a List) -> impl Iterator<Item = RuleSet<'a>> + Clone {
        let disabled = &*self.disabled;
        list.indexes.iter().map(move |index| RuleSet { origin: list.origin(), index, disabled })
    }
}
