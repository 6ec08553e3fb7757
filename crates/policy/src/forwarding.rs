//! Forwarding rules: the names that go to another resolver than the usual upstream.

use odoh_wire::Name;

use crate::lists::MatchKind;
use crate::{Match, NameList, SpecialUse};

/// The forwarding rules of a configuration. Each has a set of names and a destination of type `T`.
pub struct ForwardingTable<T> {
    rules: Vec<ForwardingRule<T>>,
}

struct ForwardingRule<T> {
    names: NameList,
    destination: T,
}

impl<T> Default for ForwardingTable<T> {
    fn default() -> Self {
        Self { rules: Vec::new() }
    }
}

impl<T> ForwardingTable<T> {
    /// Appends a forwarding rule that sends `names` to `destination`.
    pub fn push(&mut self, names: NameList, destination: T) {
        self.rules.push(ForwardingRule { names, destination });
    }

    /// Returns the destinations, in the order in which they were added.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.rules.iter().map(|rule| &rule.destination)
    }

    /// Returns the destination for `name`, with the entry that chose it.
    ///
    /// The most specific entry wins: an exact name, then a pattern, then the longest suffix. In a
    /// tie, the earlier forwarding rule wins. A forwarding rule is skipped if one of its lists has
    /// an exception for the name.
    pub fn find(&self, name: &Name) -> Option<(&T, Match<'_>)> {
        let eligible = self.rules.iter().filter(|rule| !rule.names.has_exception_for(name));
        NameList::find_among(eligible.map(|rule| (&rule.destination, &rule.names)), name)
    }
}

impl Match<'_> {
    /// Returns whether this entry of a forwarding rule is specific enough to forward `name`, which
    /// `special_use` would otherwise answer locally.
    ///
    /// An entry for the special-use zone or a part of it is specific enough. An entry for a zone
    /// above it, such as `arpa` or `.`, is not.
    pub fn overrides(&self, special_use: &SpecialUse, name: &Name) -> bool {
        match &self.kind {
            MatchKind::Exact(_) => true,
            MatchKind::Zone { apex, .. } => {
                // A single label such as `printer` is in no special-use zone, and stands for
                // itself.
                apex.is_within(special_use.enclosing_apex(name).as_ref().unwrap_or(name))
            }
            // A broad pattern must not leak these names (RFC 6761 §6.3, RFC 7686 §2).
            MatchKind::Pattern(_) => !matches!(name.labels().last(), Some(b"localhost" | b"onion")),
            MatchKind::Network(_) => false,
        }
    }
}
