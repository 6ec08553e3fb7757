//! Which names go another way than the usual upstream.

use odoh_wire::Name;

use crate::lists::Matched;
use crate::{Match, NameList, SpecialUse};

/// Sets of names, each with the way `T` that they go.
pub struct RouteTable<T>(Vec<(NameList, T)>);

impl<T> Default for RouteTable<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> RouteTable<T> {
    pub fn push(&mut self, names: NameList, way: T) {
        self.0.push((names, way));
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|(_, way)| way)
    }

    /// The route with the closest rule: exact, else a pattern, else the longest suffix. Among
    /// equals, the first. A route takes no name that one of its lists makes an exception of.
    pub fn find(&self, name: &Name) -> Option<(&T, Match<'_>)> {
        let open = self.0.iter().filter(|(names, _)| !names.excepts(name));
        NameList::find_among(open.map(|(names, way)| (way, names)), name)
    }
}

impl Match<'_> {
    /// Whether a route's rule takes a special-use name from the machine. It does if it names the
    /// zone or a part of it, and not if it merely lies above.
    pub fn overrides(&self, special_use: &SpecialUse, name: &Name) -> bool {
        match (&self.rule, special_use.apex_above(name)) {
            (Matched::Exact(_), _) => true,
            (Matched::Zone { apex, .. }, zone) => apex.is_within(zone.as_ref().unwrap_or(name)),
            // A broad pattern must not send these away (RFC 6761 §6.3, RFC 7686 §2).
            (Matched::Pattern(_), _) => {
                !matches!(name.labels().last(), Some(b"localhost" | b"onion"))
            }
        }
    }
}
