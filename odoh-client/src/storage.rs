//! Whether a resolver may read and write the state folder.

use odoh_daemon::StateDir;

/// Where keys, addresses, server lists and trust anchors are saved, if anywhere.
#[derive(Clone, Default)]
pub(crate) struct Storage {
    folder: Option<StateDir>,
    is_read_only: bool,
}

impl Storage {
    pub(crate) fn new(folder: Option<StateDir>) -> Self {
        Self { folder, is_read_only: false }
    }

    /// Returns a view of the same folder in which nothing is saved.
    pub(crate) fn read_only(&self) -> Self {
        Self { folder: self.folder.clone(), is_read_only: true }
    }

    pub(crate) fn readable(&self) -> Option<&StateDir> {
        self.folder.as_ref()
    }

    pub(crate) fn writable(&self) -> Option<&StateDir> {
        self.readable().filter(|_| !self.is_read_only)
    }
}
