//! The search for the most specific rule that matches a name, across several lists.

use std::cell::LazyCell;
use std::fmt;

use odoh_wire::Name;

use super::list::Rules;
use super::names::HashedName;
use super::rule::Scope;

/// A rule that matches a name. `Display` writes its list, its line and what it covers.
#[derive(Clone)]
pub struct Match<'a> {
    /// The [origin](crate::List::origin) of the list that holds the rule.
    pub origin: &'a str,
    /// The rule's line in that list, counted from 1.
    pub line: usize,
    pub(crate) kind: MatchKind<'a>,
}

#[derive(Clone)]
pub(crate) enum MatchKind<'a> {
    /// A rule for this name alone.
    Exact(Name),
    /// A wildcard or regular expression, as its line was written.
    Pattern(&'a str),
    /// A rule for all names below `apex`.
    Zone { apex: Name, includes_apex: bool },
}

impl Match<'_> {
    /// Returns whether the rule is `.`, which matches every name.
    pub fn is_catch_all(&self) -> bool {
        matches!(&self.kind, MatchKind::Zone { apex, .. } if apex.is_root())
    }

    /// Describes the names that the rule covers, for example "a.example and all below it".
    pub fn rule(&self) -> String {
        let text = |name: &Name| name.to_string().trim_end_matches('.').to_owned();
        match &self.kind {
            _ if self.is_catch_all() => "every name".into(),
            MatchKind::Exact(name) => format!("exactly {}", text(name)),
            MatchKind::Pattern(pattern) => format!("the pattern {pattern}"),
            MatchKind::Zone { apex, includes_apex: true } => {
                format!("{} and all below it", text(apex))
            }
            MatchKind::Zone { apex, includes_apex: false } => format!("all below {}", text(apex)),
        }
    }
}

impl fmt::Display for Match<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, line {}: {}", self.origin, self.line, self.rule())
    }
}

/// Rules to search, with the origin of their list.
#[derive(Clone, Copy)]
pub(super) struct RuleSet<'a> {
    pub(super) origin: &'a str,
    pub(super) rules: &'a Rules,
}

/// Returns the most specific rule that matches `name`: an exact name, then a pattern, then the
/// longest suffix. In a tie, the earlier set wins.
pub(super) fn find<'a>(
    sets: impl Iterator<Item = RuleSet<'a>> + Clone,
    name: &Name,
) -> Option<Match<'a>> {
    find_tagged(sets.map(|set| ((), set)), name).map(|((), found)| found)
}

/// Searches like [`find`], and also returns the tag of the set that holds the rule.
pub(super) fn find_tagged<'a, T: Copy>(
    sets: impl Iterator<Item = (T, RuleSet<'a>)> + Clone,
    name: &Name,
) -> Option<(T, Match<'a>)> {
    match find_domain(sets.clone(), name) {
        exact @ Some((_, Match { kind: MatchKind::Exact(_), .. })) => exact,
        suffix => find_pattern(sets, name).or(suffix),
    }
}

/// Returns an exact rule for `name`, or else the rule for its longest suffix.
fn find_domain<'a, T: Copy>(
    sets: impl Iterator<Item = (T, RuleSet<'a>)> + Clone,
    name: &Name,
) -> Option<(T, Match<'a>)> {
    let sets = sets.filter(|(_, set)| !set.rules.names.is_empty());
    // With nothing to search, skip the cost of hashing.
    sets.clone().next()?;
    for (labels_removed, suffix) in name.suffixes().enumerate() {
        let is_whole_name = labels_removed == 0;
        let suffix = HashedName::new(suffix);
        let mut hits = sets.clone().filter_map(|(tag, set)| {
            let entry = set.rules.names.get(suffix, is_whole_name)?;
            Some((tag, set.origin, entry))
        });
        let Some((mut tag, mut origin, mut entry)) = hits.next() else { continue };
        // An exact rule in a later set beats a rule that also covers subdomains.
        if is_whole_name
            && entry.scope() != Scope::Exact
            && let Some(exact) = hits.find(|(.., entry)| entry.scope() == Scope::Exact)
        {
            (tag, origin, entry) = exact;
        }
        let apex = name.suffix(name.label_count() - labels_removed);
        let kind = match entry.scope() {
            Scope::Exact => MatchKind::Exact(apex),
            Scope::DomainAndSubdomains => MatchKind::Zone { apex, includes_apex: true },
            Scope::SubdomainsOnly => MatchKind::Zone { apex, includes_apex: false },
        };
        return Some((tag, Match { origin, line: entry.line(), kind }));
    }
    None
}

/// Returns the first wildcard or regular expression that matches `name`.
fn find_pattern<'a, T>(
    mut sets: impl Iterator<Item = (T, RuleSet<'a>)>,
    name: &Name,
) -> Option<(T, Match<'a>)> {
    // Formatting the name allocates, so it is put off until some set has a pattern.
    let absolute = LazyCell::new(|| name.to_string());
    let text = || absolute.strip_suffix('.').unwrap_or(&absolute);
    sets.find_map(|(tag, RuleSet { origin, rules })| {
        let wildcard = rules.wildcards.as_ref().and_then(|wildcards| wildcards.find(text()));
        let source = wildcard.or_else(|| rules.regexes.as_ref()?.find(text()))?;
        Some((tag, Match { origin, line: source.line, kind: MatchKind::Pattern(&source.text) }))
    })
}
