//! The conditions under which a daemon can answer queries.

use std::sync::Arc;

use parking_lot::RwLock;

/// A daemon's readiness checks. Clones share them.
#[derive(Clone, Default)]
pub(crate) struct Readiness(Arc<RwLock<Vec<Check>>>);

/// Returns the text to report while a condition does not hold.
type Check = Box<dyn Fn() -> Option<&'static str> + Send + Sync>;

impl Readiness {
    pub(crate) fn add(&self, check: impl Fn() -> Option<&'static str> + Send + Sync + 'static) {
        self.0.write().push(Box::new(check));
    }

    /// Returns the problem of the first check that fails.
    pub(crate) fn problem(&self) -> Option<&'static str> {
        self.0.read().iter().find_map(|check| check())
    }
}
