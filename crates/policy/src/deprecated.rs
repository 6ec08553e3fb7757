//! Old names of public items, kept so that code written for earlier releases still compiles.

use odoh_wire::Name;

use crate::{ForwardingTable, List, LocalNames, SpecialUse};

/// The old name of [`ForwardingTable`].
#[deprecated(note = "use `ForwardingTable`")]
pub type RouteTable<T> = ForwardingTable<T>;

impl List {
    /// The old name of [`List::from_rules`].
    #[deprecated(note = "use `from_rules`")]
    pub fn of_rules(origin: &str, rules: &[(usize, &str)]) -> Result<Self, usize> {
        Self::from_rules(origin, rules)
    }
}

impl LocalNames {
    /// The old name of [`LocalNames::has_descendants`].
    #[deprecated(note = "use `has_descendants`")]
    pub fn has_below(&self, name: &Name) -> bool {
        self.has_descendants(name)
    }
}

impl SpecialUse {
    /// The old name of [`SpecialUse::answer_single_labels`].
    #[deprecated(note = "use `answer_single_labels`")]
    pub fn keep_host_names(&mut self, is_top_level_domain: fn(&[u8]) -> bool) {
        self.answer_single_labels(is_top_level_domain);
    }
}
