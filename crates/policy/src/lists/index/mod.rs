//! The structures that find a list's rules for a name or address: one for each kind of target.

pub(super) mod names;
mod networks;
pub(super) mod pattern;
mod regexes;
mod wildcards;

use ipnet::IpNet;

use super::report::SkipReason;
use super::rule::{Effect, QueryTypes, Rule, Target, Wildcard};
use names::{Entry, NameSet};
use networks::NetworkSet;
use pattern::PatternSource;
use regexes::{RegexBudget, Regexes};
use wildcards::Wildcards;

/// The most wildcards in one list, which bounds the work of a look-up. It is twenty times the
/// number in published lists.
const MAX_WILDCARDS: usize = 20_000;

/// The most indexes in one list that apply to only some types of query. A look-up may search each
/// of them. Published lists have one or two.
const MAX_TYPE_SETS: usize = 16;

/// The rules of one list that have the same effect.
pub(super) struct Index {
    pub(super) effect: Effect,
    pub(super) names: NameSet,
    pub(super) wildcards: Option<Wildcards>,
    pub(super) regexes: Option<Regexes>,
    pub(super) networks: NetworkSet,
}

#[derive(Default)]
struct IndexBuilder {
    effect: Effect,
    names: Vec<Entry>,
    wildcards: Vec<(Wildcard, PatternSource)>,
    regexes: Vec<(String, PatternSource)>,
    networks: Vec<(IpNet, usize)>,
}

/// Sorts the rules of one list into indexes, within the limits for a list.
#[derive(Default)]
pub(super) struct IndexesBuilder {
    indexes: Vec<IndexBuilder>,
    wildcard_count: usize,
    regex_budget: RegexBudget,
}

impl IndexesBuilder {
    /// Adds the rule that is written as `text` on this `line`.
    pub(super) fn add(&mut self, rule: Rule, line: usize, text: &str) -> Result<(), SkipReason> {
        let position = self.position_of(&rule.effect)?;
        let index = &mut self.indexes[position];
        match &rule.target {
            Target::Name(scope, name) => index.names.push(Entry::new(name, *scope, line)),
            Target::Network(network) => index.networks.push((*network, line)),
            Target::Wildcard(wildcard) if self.wildcard_count == MAX_WILDCARDS => {
                // A long list of `||a.example` without `^` still blocks the domains that it names.
                if let Some((scope, domain)) = wildcard.domain()
                    && rule.exempt.is_empty()
                {
                    index.names.push(Entry::new(&domain, scope, line));
                }
                return Err(SkipReason::TooManyWildcards);
            }
            Target::Wildcard(wildcard) => {
                self.wildcard_count += 1;
                index.wildcards.push((wildcard.clone(), PatternSource::new(rule, line, text)));
            }
            Target::Regex(expression) => {
                self.regex_budget.admit(expression)?;
                index.regexes.push((expression.clone(), PatternSource::new(rule, line, text)));
            }
        }
        Ok(())
    }

    /// Returns the position of the index for `effect`, and creates the index if it is new.
    fn position_of(&mut self, effect: &Effect) -> Result<usize, SkipReason> {
        if let Some(position) = self.indexes.iter().position(|index| index.effect == *effect) {
            return Ok(position);
        }
        let limited = self.indexes.iter().filter(|index| index.effect.types != QueryTypes::All);
        if effect.types != QueryTypes::All && limited.count() == MAX_TYPE_SETS {
            return Err(SkipReason::TooManyTypeSets);
        }
        self.indexes.push(IndexBuilder { effect: effect.clone(), ..IndexBuilder::default() });
        Ok(self.indexes.len() - 1)
    }

    pub(super) fn build(self) -> Vec<Index> {
        let build = |index: IndexBuilder| Index {
            effect: index.effect,
            names: NameSet::new(index.names),
            wildcards: Wildcards::new(index.wildcards),
            regexes: Regexes::new(index.regexes),
            networks: NetworkSet::new(index.networks),
        };
        self.indexes.into_iter().map(build).collect()
    }
}
