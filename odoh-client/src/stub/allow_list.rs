//! The names that the user has allowed from the dashboard.

use std::collections::BTreeSet;

use odoh_daemon::{ApiError, StateDir, StateFile};
use odoh_formats::Host;
use odoh_policy::List;
use serde::{Deserialize, Serialize};

/// The most names kept: far more than anyone adds by hand. More belong in `filter.allow`.
const MAX_NAMES: usize = 10_000;

/// The names that are exempt from block lists. Each entry also covers its subdomains.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct AllowList {
    pub(crate) names: BTreeSet<String>,
}

impl StateFile for AllowList {
    const NAME: &str = "allowed.json";
    const VERSION: u32 = 1;
}

impl AllowList {
    /// Returns the names as rules for the filter.
    pub(crate) fn to_rules(&self, state: &StateDir) -> List {
        // Three lines come before the first name in the state file. Blank lines in their place make
        // `explain` cite the right line of that file.
        let text = self.names.iter().fold("\n".repeat(3), |text, name| text + name + "\n");
        List::parse(&state.path(Self::NAME).display().to_string(), &text)
    }

    /// Returns a copy with `name` added or removed. Only a plain host name is accepted, so that the
    /// filter cannot read an entry as a pattern.
    pub(crate) fn with(&self, name: &str, is_allowed: bool) -> Result<Self, ApiError> {
        let Ok(Host::Name(name)) = name.trim().parse() else {
            return Err(ApiError::BadRequest("name: expected a host name".into()));
        };
        let mut names = self.names.clone();
        if is_allowed {
            names.insert(name.into())
        } else {
            names.remove(&*name)
        };
        if names.len() > MAX_NAMES {
            return Err(ApiError::BadRequest(format!(
                "{MAX_NAMES} names at most: use filter.allow"
            )));
        }
        Ok(Self { names })
    }
}
