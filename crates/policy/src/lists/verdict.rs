//! The decision whether a name or address is blocked, given all the lists.

use std::net::IpAddr;

use odoh_wire::{Name, Rtype};

use super::lookup::{Match, NameProbe};
use super::name_list::{NameList, Probe};
use super::rule::{Action, Priority};

/// The priorities, from the one that overrides all others.
const PRIORITIES: [Priority; 4] =
    [Priority::Own, Priority::Rewrite, Priority::Important, Priority::Normal];

/// The block lists and allow lists that are in force. Clones share the parsed lists.
#[derive(Clone, Default)]
pub struct Lists {
    /// The lists of names to block.
    pub block: NameList,
    /// The lists of names never to block.
    pub allow: NameList,
}

/// What the lists are asked about.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Subject<'a> {
    /// A name and the type of its query. The target of an alias counts as type CNAME.
    Name(&'a Name, Rtype),
    /// An address in an answer.
    Address(IpAddr),
}

impl<'a> Subject<'a> {
    fn probe(self) -> Probe<'a> {
        match self {
            Self::Name(name, rtype) => Probe::Name(NameProbe::new(name), Some(rtype)),
            Self::Address(address) => {
                Probe::Address(address, if address.is_ipv4() { Rtype::A } else { Rtype::AAAA })
            }
        }
    }
}

/// What the block lists and allow lists say about a name or address.
pub enum Verdict<'a> {
    /// No rule matches.
    Unlisted,
    /// The subject is blocked by this rule.
    Blocked(Match<'a>),
    /// The subject is allowed by the first rule. The second is the blocking rule that it overrides,
    /// if there is one.
    Allowed(Match<'a>, Option<Match<'a>>),
}

impl Lists {
    /// Returns whether a query for the A records of `name` is blocked.
    pub fn blocks(&self, name: &Name) -> bool {
        self.blocks_subject(Subject::Name(name, Rtype::A))
    }

    /// Returns whether an allow list or an exception keeps a query for the A records of `name` from
    /// being blocked.
    pub fn allows(&self, name: &Name) -> bool {
        matches!(self.verdict(name), Verdict::Allowed(..))
    }

    /// Returns the same decision as [`Lists::blocks`], with the rules that led to it.
    pub fn verdict(&self, name: &Name) -> Verdict<'_> {
        self.verdict_on(Subject::Name(name, Rtype::A))
    }

    /// Returns whether the [verdict](Self::verdict_on) is to block. This is faster for the usual
    /// subject, which no blocking rule matches.
    pub fn blocks_subject(&self, subject: Subject<'_>) -> bool {
        let probe = subject.probe();
        self.block.may_block(&probe) && matches!(self.decide(&probe), Verdict::Blocked(_))
    }

    /// Decides on `subject`. An allow list overrides every blocking rule. An exception in a block
    /// list overrides those of every list, however specific, unless they have a higher priority.
    pub fn verdict_on(&self, subject: Subject<'_>) -> Verdict<'_> {
        self.decide(&subject.probe())
    }

    /// Returns whether any block list has a rule for addresses.
    pub fn has_address_rules(&self) -> bool {
        self.block.sets().any(|set| !set.index.networks.is_empty())
    }

    /// Returns whether any rule applies to only some types of query.
    pub fn depends_on_type(&self) -> bool {
        self.block.sets().chain(self.allow.sets()).any(|set| !set.index.effect.types.include(None))
    }

    fn decide(&self, probe: &Probe<'_>) -> Verdict<'_> {
        let find = |action, priority| {
            self.block.find_in_force(probe, |effect| {
                effect.action == action && effect.priority == priority
            })
        };
        // In an allow list, a rule allows its names whether it is written as an exception or not.
        let mut allowing = self.allow.find_in_force(probe, |effect| effect.action != Action::Pass);
        // An exception to `$dnsrewrite` cancels the rewrite, and leaves the name to the other rules.
        let rewrite_is_cancelled = || find(Action::Except, Priority::Rewrite).is_some();
        for priority in PRIORITIES {
            if priority == Priority::Rewrite && rewrite_is_cancelled() {
                continue;
            }
            allowing = allowing.or_else(|| find(Action::Except, priority));
            if let Some(blocking) = find(Action::Block, priority) {
                return match allowing {
                    Some(allowing) => Verdict::Allowed(allowing, Some(blocking)),
                    None => Verdict::Blocked(blocking),
                };
            }
        }
        allowing.map_or(Verdict::Unlisted, |allowing| Verdict::Allowed(allowing, None))
    }
}
