//! Writing a file whole or not at all.

use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// Who may read a file.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Mode {
    Private = 0o600,
    Public = 0o644,
    Program = 0o755,
}

/// Writes a file whole or not at all.
pub fn replace_file(path: &Path, bytes: &[u8], mode: Mode) -> io::Result<()> {
    replace_with(path, mode, |file| file.write_all(bytes))
}

pub(crate) fn staged(path: &Path) -> PathBuf {
    path.with_added_extension("new")
}

pub(crate) fn replace_with(
    path: &Path,
    #[cfg_attr(not(unix), expect(unused_variables, reason = "the folder's rights apply"))]
    mode: Mode,
    write: impl FnOnce(&mut File) -> io::Result<()>,
) -> io::Result<()> {
    let (staged, mut options) = (staged(path), OpenOptions::new());
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode as u32);
    // One that a crash left behind may have another mode.
    let _ = fs::remove_file(&staged);
    let mut file = options.write(true).create_new(true).open(&staged)?;
    // Whatever the umask.
    #[cfg(unix)]
    let _ = file.set_permissions(std::os::unix::fs::PermissionsExt::from_mode(mode as u32));
    // Half a file would only fill a disk that is most likely full already.
    write(&mut file)
        .and_then(|()| file.sync_all())
        .inspect_err(|_| drop(fs::remove_file(&staged)))?;
    fs::rename(&staged, path)?;
    match path.parent().filter(|folder| cfg!(unix) && folder.is_dir()) {
        Some(folder) => File::open(folder)?.sync_all(),
        None => Ok(()),
    }
}

pub(crate) fn create_private(path: &Path) -> io::Result<()> {
    let mut folder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut folder, 0o700);
    folder.recursive(true).create(path)
}
