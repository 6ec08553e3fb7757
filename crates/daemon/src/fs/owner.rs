//! Gives the files that root creates to the owner of their folder.
//!
//! Without this, a command run with `sudo` would leave a state file that the daemon cannot read.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

pub(super) const ROOT_UID: u32 = 0;

/// The system calls that read and change a file's owner.
///
/// Only root can give a file away, so a test that runs as another user substitutes its own.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ownership {
    pub(super) uid_of: fn(&File) -> io::Result<u32>,
    pub(super) chown: fn(&File, uid: u32, gid: u32) -> io::Result<()>,
}

impl Ownership {
    pub(super) const SYSTEM: Self = Self {
        uid_of: |file| Ok(file.metadata()?.uid()),
        chown: |file, uid, gid| fchown(file, Some(uid), Some(gid)),
    };

    /// Gives `file` to the owner of `folder`, if root owns the file and another user the folder.
    pub(super) fn inherit_from(self, folder: &Path, file: &File) -> io::Result<()> {
        let folder = folder.metadata()?;
        if (self.uid_of)(file)? == ROOT_UID && folder.uid() != ROOT_UID {
            (self.chown)(file, folder.uid(), folder.gid())?;
        }
        Ok(())
    }
}
