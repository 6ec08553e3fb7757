//! The names that the user has allowed from the dashboard.

use std::collections::BTreeSet;

use odoh_daemon::{ApiError, StateDir, StateFile};
use odoh_formats::Host;
use odoh_policy::List;
use serde::{Deserialize, Serialize};

/// Far more than anyone clicks together. A longer list belongs in a file.
const MAX_NAMES: usize = 10_000;

/// Each stands for itself and all below it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct AllowList {
    pub(crate) names: BTreeSet<String>,
}

impl StateFile for AllowList {
    const NAME: &str = "allowed.json";
    const VERSION: u32 = 1;
}

impl AllowList {
    pub(crate) fn list(&self, state: &StateDir) -> List {
        // The lines are numbered as they are in the file.
        let text = self.names.iter().fold("\n".repeat(3), |text, name| text + name + "\n");
        List::parse(&state.path(Self::NAME).display().to_string(), &text)
    }

    /// Only a plain name is taken, so that none can be read as a pattern.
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
