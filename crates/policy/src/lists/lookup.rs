//! The search for the most specific rule that matches a name or address, across several indexes.

use std::cell::OnceCell;
use std::cmp::Reverse;
use std::collections::{BTreeSet, HashSet};
use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use odoh_wire::{Name, Rtype};

use super::index::Index;
use super::index::names::HashedName;
use super::index::pattern::PatternSource;
use super::rule::{Effect, Priority, QueryTypes, Rule, Scope, Target};

/// A rule that matches a name or address. `Display` writes its list, its line and what it covers.
#[derive(Clone)]
pub struct Match<'a> {
    /// The [origin](crate::List::origin) of the list that holds the rule.
    pub origin: &'a str,
    /// The rule's line in that list, counted from 1.
    pub line: usize,
    pub(crate) kind: MatchKind<'a>,
    pub(super) effect: &'a Effect,
}

#[derive(Clone)]
pub(crate) enum MatchKind<'a> {
    /// A rule for this name alone.
    Exact(Name),
    /// A wildcard or regular expression, as its line was written.
    Pattern(&'a str),
    /// A rule for all names below `apex`.
    Zone { apex: Name, includes_apex: bool },
    /// A rule for the answers that hold an address in this network.
    Network(IpNet),
}

impl Match<'_> {
    /// Returns whether the rule is `.`, which matches every name.
    pub fn is_catch_all(&self) -> bool {
        matches!(&self.kind, MatchKind::Zone { apex, .. } if apex.is_root())
    }

    /// Describes the names that the rule covers, for example "a.example and all below it".
    pub fn rule(&self) -> String {
        let covered = match &self.kind {
            // The line itself shows any conditions.
            MatchKind::Pattern(pattern) => return format!("the pattern {pattern}"),
            _ if self.is_catch_all() => "every name".into(),
            MatchKind::Exact(name) => format!("exactly {}", name.without_final_dot()),
            MatchKind::Zone { apex, includes_apex: true } => {
                format!("{} and all below it", apex.without_final_dot())
            }
            MatchKind::Zone { apex, .. } => format!("all below {}", apex.without_final_dot()),
            MatchKind::Network(network) => format!("the addresses in {network}"),
        };
        let names = |types: &BTreeSet<Rtype>| {
            types.iter().map(Rtype::to_string).collect::<Vec<_>>().join(", ")
        };
        let types = match &self.effect.types {
            QueryTypes::All => String::new(),
            QueryTypes::Only(types) => format!(", for type {}", names(types)),
            QueryTypes::AllBut(types) => format!(", for all types but {}", names(types)),
        };
        let priority = match self.effect.priority {
            Priority::Important => ", marked $important",
            Priority::Rewrite => ", by $dnsrewrite",
            Priority::Normal | Priority::Own => "",
        };
        format!("{covered}{types}{priority}")
    }

    /// Returns a number that is larger for a more specific rule.
    pub(super) fn closeness(&self) -> usize {
        match &self.kind {
            MatchKind::Exact(_) => usize::MAX,
            MatchKind::Pattern(_) => usize::MAX - 1,
            MatchKind::Zone { apex, includes_apex } => {
                2 * apex.label_count() + usize::from(!includes_apex)
            }
            MatchKind::Network(network) => network.prefix_len().into(),
        }
    }
}

impl fmt::Display for Match<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, line {}: {}", self.origin, self.line, self.rule())
    }
}

/// An index to search, with the origin of its list.
#[derive(Clone, Copy)]
pub(super) struct RuleSet<'a> {
    pub(super) origin: &'a str,
    pub(super) index: &'a Index,
    /// The fingerprints of the rules that `$badfilter` has turned off.
    pub(super) disabled: &'a HashSet<u64>,
}

impl<'a> RuleSet<'a> {
    fn matched(self, line: usize, kind: MatchKind<'a>) -> Match<'a> {
        Match { origin: self.origin, line, kind, effect: &self.index.effect }
    }

    /// Returns whether the rule with this target is in force. The target is built only if needed.
    fn is_enabled(self, target: impl FnOnce() -> Target) -> bool {
        let fingerprint = || Rule::new(target(), self.index.effect.clone()).fingerprint();
        self.disabled.is_empty() || !self.disabled.contains(&fingerprint())
    }
}

/// A name that is being looked up.
pub(super) struct NameProbe<'n> {
    name: &'n Name,
    /// The name with a dot before each label. Formatting allocates, so it is put off until some
    /// index has a pattern.
    dotted: OnceCell<String>,
}

impl<'n> NameProbe<'n> {
    pub(super) fn new(name: &'n Name) -> Self {
        Self { name, dotted: OnceCell::new() }
    }

    fn dotted(&self) -> &str {
        let absolute = self.dotted.get_or_init(|| format!(".{}", self.name));
        absolute.strip_suffix('.').unwrap_or(absolute)
    }

    /// Returns the most specific rule for the name, with the tag of its set: an exact name, then a
    /// pattern, then the longest suffix. In a tie, the earlier set wins.
    pub(super) fn find<'a, T: Copy>(
        &self,
        sets: impl Iterator<Item = (T, RuleSet<'a>)> + Clone,
    ) -> Option<(T, Match<'a>)> {
        match self.find_domain(sets.clone()) {
            exact @ Some((_, Match { kind: MatchKind::Exact(_), .. })) => exact,
            suffix => self.find_pattern(sets).or(suffix),
        }
    }

    /// Returns an exact rule for the name, or else the rule for its longest suffix.
    pub(super) fn find_domain<'a, T: Copy>(
        &self,
        sets: impl Iterator<Item = (T, RuleSet<'a>)> + Clone,
    ) -> Option<(T, Match<'a>)> {
        let sets = sets.filter(|(_, set)| !set.index.names.is_empty());
        // With nothing to search, skip the cost of hashing.
        sets.clone().next()?;
        for (labels_removed, suffix) in self.name.suffixes().enumerate() {
            let is_whole_name = labels_removed == 0;
            let suffix = HashedName::new(suffix);
            let apex = || self.name.suffix(self.name.label_count() - labels_removed);
            let hits = sets.clone().filter_map(|(tag, set)| {
                let entry = set.index.names.get(suffix, is_whole_name).find(|entry| {
                    set.is_enabled(|| {
                        Target::Name(entry.scope(), apex().without_final_dot().into())
                    })
                })?;
                Some((tag, set, entry))
            });
            // An exact rule in a later set beats a rule that also covers subdomains.
            let best = hits.min_by_key(|(.., entry)| entry.scope() != Scope::Exact);
            let Some((tag, set, entry)) = best else { continue };
            let kind = match entry.scope() {
                Scope::Exact => MatchKind::Exact(apex()),
                Scope::DomainAndSubdomains => MatchKind::Zone { apex: apex(), includes_apex: true },
                Scope::SubdomainsOnly => MatchKind::Zone { apex: apex(), includes_apex: false },
            };
            return Some((tag, set.matched(entry.line(), kind)));
        }
        None
    }

    /// Returns the first wildcard or regular expression that matches the name.
    pub(super) fn find_pattern<'a, T>(
        &self,
        mut sets: impl Iterator<Item = (T, RuleSet<'a>)>,
    ) -> Option<(T, Match<'a>)> {
        sets.find_map(|(tag, set)| {
            let Index { wildcards, regexes, .. } = set.index;
            let counts = |source: &PatternSource| {
                !source.exempt.cover(self.name) && !set.disabled.contains(&source.fingerprint)
            };
            let wildcard = wildcards.as_ref().and_then(|index| index.find(self.dotted(), counts));
            let source =
                wildcard.or_else(|| regexes.as_ref()?.find(&self.dotted()[1..], counts))?;
            Some((tag, set.matched(source.line, MatchKind::Pattern(&source.text))))
        })
    }
}

/// Returns the rule for the smallest network around `address`. In a tie, the earlier set wins.
pub(super) fn find_address<'a>(
    sets: impl Iterator<Item = RuleSet<'a>>,
    address: IpAddr,
) -> Option<Match<'a>> {
    let hits = sets.filter_map(|set| {
        let mut around = set.index.networks.around(address.to_canonical());
        let (network, line) =
            around.find(|(network, _)| set.is_enabled(|| Target::Network(*network)))?;
        Some(set.matched(line, MatchKind::Network(network)))
    });
    hits.min_by_key(|found| Reverse(found.closeness()))
}
