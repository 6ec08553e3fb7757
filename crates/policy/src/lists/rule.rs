//! The rules that a line of a list is parsed into, whatever its dialect.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use ipnet::IpNet;
use odoh_formats::Host;
use odoh_wire::{Name, Rtype};

use super::report::SkipReason;

/// The key of [`Rule::fingerprint`]. It is random, so that nobody can construct a collision.
static FINGERPRINT_KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// The names that a rule for one domain covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Scope {
    DomainAndSubdomains = 0,
    Exact = 1,
    SubdomainsOnly = 2,
}

/// The names or addresses that a rule matches.
#[derive(Clone, Hash)]
pub(super) enum Target {
    /// A domain in lower-case ASCII, without its final dot. The root is empty.
    Name(Scope, Box<str>),
    Wildcard(Wildcard),
    Regex(String),
    /// The addresses that an answer may hold.
    Network(IpNet),
}

impl Target {
    /// Creates the target for a domain, which must be a valid host name.
    pub(super) fn name(scope: Scope, text: &str) -> Result<Self, SkipReason> {
        match text.parse() {
            Ok(Host::Name(name)) => Ok(Self::Name(scope, name)),
            Ok(Host::Address(_)) | Err(_) => Err(SkipReason::Invalid),
        }
    }

    pub(super) fn every_name() -> Self {
        Self::Name(Scope::DomainAndSubdomains, "".into())
    }
}

/// A pattern for a whole name. `*` stands for any run of characters, including dots, `?` for any
/// one, and `[abc]` for one of those listed.
#[derive(Clone, Hash)]
pub(super) struct Wildcard {
    /// The pattern, in lower-case ASCII. A class lists each of its characters, without ranges.
    pub(super) text: String,
    /// Whether the rule also covers the subdomains of each name that matches.
    pub(super) includes_subdomains: bool,
}

impl Wildcard {
    /// Returns the wildcard that matches the same names as a rule for `domain`.
    pub(super) fn for_domain(scope: Scope, domain: &str) -> Self {
        let text = match scope {
            _ if domain.is_empty() => "*".into(),
            Scope::SubdomainsOnly => format!("*.{domain}"),
            Scope::DomainAndSubdomains | Scope::Exact => domain.into(),
        };
        Self { text, includes_subdomains: scope == Scope::DomainAndSubdomains }
    }

    /// Returns the domain of a wildcard that is one with an open start or end, and the part of the
    /// domain that the wildcard is sure to cover.
    pub(super) fn domain(&self) -> Option<(Scope, Box<str>)> {
        let domain = self.text.trim_matches('*');
        let covers_subdomains = self.includes_subdomains || self.text.starts_with('*');
        let scope = if covers_subdomains { Scope::DomainAndSubdomains } else { Scope::Exact };
        match domain.parse() {
            Ok(Host::Name(name)) if *name == *domain && name.contains('.') => Some((scope, name)),
            _ => None,
        }
    }
}

/// What a rule does with a match.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) enum Action {
    #[default]
    Block,
    /// Overrides the blocking rules of every list, as `@@||a.example^` does.
    Except,
    /// Overrides only the blocking rules of its own list, as Unbound's `transparent` does.
    Pass,
}

/// The rank of a rule. An exception overrides the blocking rules of its own rank and below.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) enum Priority {
    #[default]
    Normal,
    /// AdGuard's `$important`.
    Important,
    /// AdGuard's `$dnsrewrite`. An exception of this rank overrides no lower rank.
    Rewrite,
    /// A rule that the user wrote in the configuration.
    Own,
}

/// The types of query that a rule applies to.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) enum QueryTypes {
    #[default]
    All,
    Only(BTreeSet<Rtype>),
    AllBut(BTreeSet<Rtype>),
}

impl QueryTypes {
    /// Returns whether the rule applies to `rtype`. `None` stands for queries of every type.
    pub(super) fn include(&self, rtype: Option<Rtype>) -> bool {
        match self {
            Self::All => true,
            Self::Only(types) => rtype.is_some_and(|rtype| types.contains(&rtype)),
            Self::AllBut(types) => rtype.is_some_and(|rtype| !types.contains(&rtype)),
        }
    }
}

/// What a rule does, and when. The default blocks queries of every type.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Effect {
    pub(super) action: Action,
    pub(super) priority: Priority,
    pub(super) types: QueryTypes,
}

impl From<Action> for Effect {
    fn from(action: Action) -> Self {
        Self { action, ..Self::default() }
    }
}

/// The domains that a pattern leaves out, with their subdomains: AdGuard's `$denyallow`.
#[derive(Clone, Default, Hash)]
pub(super) struct ExemptDomains(BTreeSet<Box<[u8]>>);

impl ExemptDomains {
    pub(super) fn insert(&mut self, domain: &Name) {
        self.0.insert(domain.wire().into());
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn cover(&self, name: &Name) -> bool {
        !self.is_empty() && name.suffixes().any(|suffix| self.0.contains(suffix))
    }
}

#[derive(Hash)]
pub(super) struct Rule {
    pub(super) target: Target,
    pub(super) effect: Effect,
    /// Empty unless the target is a wildcard or regular expression.
    pub(super) exempt: ExemptDomains,
}

impl Rule {
    pub(super) fn new(target: Target, effect: Effect) -> Self {
        Self { target, effect, exempt: ExemptDomains::default() }
    }

    /// Returns whether the rule says nothing but which names it matches.
    pub(super) fn only_names_a_set(&self) -> bool {
        self.effect.action == Action::Block
            && self.effect.types == QueryTypes::All
            && self.exempt.is_empty()
            && !matches!(self.target, Target::Network(_))
    }

    /// Returns a hash of the rule's meaning, by which `$badfilter` finds the rule in any list.
    pub(super) fn fingerprint(&self) -> u64 {
        FINGERPRINT_KEY.hash_one(self)
    }
}

/// The result of parsing one line. The default value stands for a line that needs no rule.
#[derive(Default)]
pub(super) struct Line {
    pub(super) rules: Vec<Rule>,
    /// Whether the line turns its rules off instead of adding them: AdGuard's `$badfilter`.
    pub(super) disables: bool,
    /// Set if the line, or a part of it, yields no rule.
    pub(super) skipped: Option<SkipReason>,
}

impl Line {
    /// Creates a line whose rules all have the same effect.
    pub(super) fn new(
        effect: impl Into<Effect>,
        targets: impl IntoIterator<Item = Result<Target, SkipReason>>,
    ) -> Self {
        let effect = effect.into();
        let mut line = Self::default();
        for target in targets {
            match target {
                Ok(target) => line.rules.push(Rule::new(target, effect.clone())),
                Err(reason) => line.skipped = Some(reason),
            }
        }
        line
    }
}

impl From<SkipReason> for Line {
    fn from(reason: SkipReason) -> Self {
        Self { skipped: Some(reason), ..Self::default() }
    }
}
