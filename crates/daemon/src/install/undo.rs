//! The stored form of the journal, `undo.json`.

use serde::{Deserialize, Serialize};

use crate::fs::state::StateFile;

/// One step of an uninstall, as the journal stores it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "undo", rename_all = "snake_case")]
pub(super) enum Undo {
    /// Puts back the original, which was kept beside `path` as a hard link. So a symbolic link
    /// stays one, and the owner and times are preserved.
    Restore {
        path: String,
    },
    Remove {
        path: String,
    },
    RemoveUnedited {
        path: String,
        text: String,
    },
    RemoveAppended {
        path: String,
        text: String,
    },
    RemoveFolder {
        path: String,
    },
    Run {
        subject: String,
        command: Vec<String>,
        needed_if: Option<Vec<String>>,
    },
    /// Stops and deletes a Windows service.
    RemoveService {
        name: String,
    },
    /// Puts back a text value in the registry of Windows, or removes it if there was none.
    RestoreRegistry {
        key: String,
        name: String,
        text: Option<String>,
        setting: String,
    },
}

impl Undo {
    pub(super) fn subject(&self) -> &str {
        match self {
            Self::Restore { path }
            | Self::Remove { path }
            | Self::RemoveFolder { path }
            | Self::RemoveAppended { path, .. }
            | Self::RemoveUnedited { path, .. } => path,
            Self::Run { subject, .. } => subject,
            Self::RemoveService { name } => name,
            Self::RestoreRegistry { key, .. } => key,
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Saved {
    /// The undo steps, in the order in which the changes were made.
    pub(super) steps: Vec<Undo>,
}

impl StateFile for Saved {
    const NAME: &str = "undo.json";
    const VERSION: u32 = 1;
}

#[cfg(test)]
mod tests {
    #[test]
    fn version_1_opens_whole() {
        odoh_testnet::opens_whole::<super::Saved>(include_str!("../../tests/state-v1/undo.json"));
        let of_a_server = include_str!("../../tests/state-v1/undo-server.json");
        odoh_testnet::opens_whole::<super::Saved>(of_a_server);
        let of_windows = include_str!("../../tests/state-v1/undo-windows.json");
        odoh_testnet::opens_whole::<super::Saved>(of_windows);
    }
}
