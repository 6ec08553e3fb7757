//! Atomic replacement of files.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// The Unix permissions of a new file. On other systems, the folder's permissions apply.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Mode {
    /// Only the owner may read the file.
    Private = 0o600,
    /// Everyone may read the file.
    Public = 0o644,
    /// Everyone may read and execute the file.
    Program = 0o755,
}

/// Creates or replaces a file atomically: after a crash, it has either its old or its new content.
pub fn replace_file(path: &Path, bytes: &[u8], mode: Mode) -> io::Result<()> {
    replace_with(path, mode, |file| file.write_all(bytes))
}

/// Returns the path at which new content is written before it is renamed to `path`.
pub(crate) fn temporary_path(path: &Path) -> PathBuf {
    path.with_added_extension("new")
}

/// Replaces a file atomically with the content that `write` produces.
pub(crate) fn replace_with(
    path: &Path,
    #[cfg_attr(not(unix), expect(unused_variables, reason = "the folder's rights apply"))]
    mode: Mode,
    write: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<()> {
    let temporary = temporary_path(path);
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode as u32);
    // A temporary file that a crash left behind may have other permissions, so it is not reused.
    let _ = fs::remove_file(&temporary);
    let mut file = options.write(true).create_new(true).open(&temporary)?;
    // The umask may have cleared some of the mode's bits.
    #[cfg(unix)]
    let _ = file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(mode as u32));
    // A failed write most likely means a full disk, so the partial file is removed.
    write(&mut file)
        .and_then(|()| file.sync_all())
        .inspect_err(|_| drop(fs::remove_file(&temporary)))?;
    fs::rename(&temporary, path)?;
    // The rename survives a power failure only once the folder has been synced too.
    match path.parent().filter(|folder| cfg!(unix) && folder.is_dir()) {
        Some(folder) => File::open(folder)?.sync_all(),
        None => Ok(()),
    }
}

/// Creates a folder, and any missing parents, that only its owner may enter.
pub(crate) fn create_private_folder(path: &Path) -> io::Result<()> {
    let mut folder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
    folder.recursive(true).create(path)
}
