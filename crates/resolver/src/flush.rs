//! The names that a flush removes from the caches.

use odoh_wire::Name;

/// The names to forget: some single names, and some zones with every name in them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FlushScope {
    /// The names that are forgotten without those below them.
    pub names: Vec<Name>,
    /// The names that are forgotten with all those below them.
    pub zones: Vec<Name>,
}

impl FlushScope {
    /// Creates the scope that covers every name.
    pub fn all() -> Self {
        Self::of_zones([Name::root()])
    }

    /// Creates the scope of one name.
    pub fn of_name(name: Name) -> Self {
        Self { names: vec![name], zones: Vec::new() }
    }

    /// Creates the scope of `zones` and all names below them.
    pub fn of_zones(zones: impl IntoIterator<Item = Name>) -> Self {
        Self { names: Vec::new(), zones: zones.into_iter().collect() }
    }

    /// Returns whether the scope covers no name.
    pub fn is_empty(&self) -> bool {
        self.names.is_empty() && self.zones.is_empty()
    }

    /// Returns whether `name` is to be forgotten.
    pub fn covers(&self, name: &Name) -> bool {
        self.names.contains(name) || self.zones.iter().any(|zone| name.is_within(zone))
    }

    /// Returns whether some name at or below `ancestor` is to be forgotten.
    pub(crate) fn reaches_into(&self, ancestor: &Name) -> bool {
        self.covers(ancestor)
            || self.names.iter().chain(&self.zones).any(|name| name.is_within(ancestor))
    }
}
