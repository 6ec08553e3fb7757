//! What NSEC records show about a name (RFC 4034 §4).

use odoh_wire::dnssec::Nsec;
use odoh_wire::{Name, Rrset, Rtype};

use super::existence::{Existence, Proof, hides_descendants};

/// NSEC records of one zone, each with its owner.
pub(super) struct NsecChain<'a> {
    links: Vec<(&'a Name, Nsec<'a>)>,
}

impl<'a> NsecChain<'a> {
    /// Collects the NSEC records whose owner and next name both lie within `zone`.
    pub(super) fn new(zone: &Name, sets: &'a [Rrset]) -> Self {
        let link = |set: &'a Rrset| {
            let nsec = Nsec::parse(set.data.first()?)?;
            (set.name.is_within(zone) && nsec.next.is_within(zone)).then_some((&set.name, nsec))
        };
        let nsec_sets = sets.iter().filter(|set| set.rtype == Rtype::NSEC);
        Self { links: nsec_sets.filter_map(link).collect() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.links.is_empty()
    }

    /// Returns the record that covers `name`: the name sorts strictly between its owner and its
    /// next name.
    fn covering(&self, name: &Name) -> Option<&(&'a Name, Nsec<'a>)> {
        self.links.iter().find(|(owner, nsec)| {
            // The last record of the chain has the apex as its next name (RFC 4034 §4.1.1).
            let is_last = owner.is_within(&nsec.next) && name.is_within(&nsec.next);
            *owner < name
                && (*name < nsec.next || is_last)
                && !(name.is_below(owner) && hides_descendants(nsec.types))
        })
    }

    pub(super) fn existence(&self, name: &Name) -> Existence<'a> {
        if let Some((_, nsec)) = self.links.iter().find(|(owner, _)| *owner == name) {
            return Existence::Exists(Some(nsec.types));
        }
        match self.covering(name) {
            // A name with an existing descendant is an empty non-terminal, which has no NSEC.
            Some((_, nsec)) if nsec.next.is_below(name) => Existence::Exists(None),
            Some(_) => Existence::Absent(Proof::Secure),
            None => Existence::Unknown,
        }
    }

    /// Returns the longest existing ancestor of a nonexistent name. Both ends of the covering
    /// record exist, as do their ancestors, so it is the longest ancestor shared with either end.
    pub(super) fn closest_encloser(&self, name: &Name) -> Option<Name> {
        if !matches!(self.existence(name), Existence::Absent(_)) {
            return None;
        }
        let (owner, nsec) = self.covering(name)?;
        Some(name.common_ancestor(owner).max(name.common_ancestor(&nsec.next)))
    }
}
