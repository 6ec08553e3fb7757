//! State files, which a daemon keeps across restarts.
//!
//! Each file has a format version, is replaced atomically, and is private to the daemon's user.
//! Small files are JSON.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::atomic::{Mode, create_private_folder, replace_with, temporary_path};
#[cfg(unix)]
use super::owner::Ownership;
use super::read::read_bounded;

/// The size limit for a JSON state file. It is far above any real one, and keeps a stray file from
/// filling the memory.
const MAX_BYTES: u64 = 16 << 20;

/// The most damaged copies of one file that are kept. More than this points to a faulty disk.
const MAX_DAMAGED_COPIES: u32 = 100;

/// The advice for a user who may not enter a service's folder.
pub(crate) const RUN_AS_ROOT: &str =
    if cfg!(windows) { "Run this as an administrator" } else { "Run this with sudo" };

/// The content of a JSON state file.
pub trait StateFile: Serialize + DeserializeOwned {
    /// The file's name within the state folder.
    const NAME: &str;
    /// The format version that is written. A file with a higher version is refused.
    const VERSION: u32;
}

/// The reason why a state file cannot be loaded or saved.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StateError {
    /// The file or its folder cannot be read or written.
    #[error("cannot use {}: {source} (state_dir sets the folder)", path.display())]
    Io {
        /// The path of the state file.
        path: PathBuf,
        /// The operating system's error.
        source: io::Error,
    },
    /// A newer release wrote the file, in a format that this release does not know.
    #[error("{} has format version {found}, from a newer release; it is left as it is", path.display())]
    TooNew {
        /// The path of the state file.
        path: PathBuf,
        /// The format version in the file.
        found: u32,
    },
    /// The file's content cannot be parsed.
    #[error("{} is damaged", path.display())]
    Damaged {
        /// The path of the state file.
        path: PathBuf,
    },
    /// The folder belongs to another user, such as that of a service.
    #[error("you may not read the daemon's state in {}. {RUN_AS_ROOT}", folder.display())]
    Forbidden {
        /// The state folder.
        folder: PathBuf,
    },
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

/// Matches any content, so that the version of an unknown format can be read.
#[derive(Deserialize)]
struct AnyContent {}

/// The folder that holds a daemon's state files. It is created when the first file is saved.
#[derive(Clone, Debug)]
pub struct StateDir {
    folder: PathBuf,
    #[cfg(unix)]
    ownership: Ownership,
}

impl StateDir {
    pub(crate) fn at(folder: PathBuf) -> Self {
        Self {
            folder,
            #[cfg(unix)]
            ownership: Ownership::SYSTEM,
        }
    }

    /// Fails if this user may not read the folder. A folder that does not exist yet passes.
    pub fn check_access(&self) -> Result<(), StateError> {
        match fs::read_dir(&self.folder) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                Err(StateError::Forbidden { folder: self.folder.clone() })
            }
            _ => Ok(()),
        }
    }

    /// Loads a state file, or returns `None` if it does not exist.
    ///
    /// A damaged file is logged, renamed to `NAME.damaged-N`, and treated as missing.
    pub fn load<T: StateFile>(&self) -> Result<Option<T>, StateError> {
        match self.peek() {
            Err(StateError::Damaged { path }) => {
                let aside = set_aside(&path)
                    .map_err(|source| StateError::Io { path: path.clone(), source })?;
                tracing::warn!(
                    "{} is damaged, and has been moved to {}",
                    path.display(),
                    aside.display()
                );
                Ok(None)
            }
            loaded => loaded,
        }
    }

    /// Loads a state file without changing the folder, as a command must while the daemon runs.
    ///
    /// Unlike in [`load`](Self::load), a damaged file is an error and stays in place.
    pub fn peek<T: StateFile>(&self) -> Result<Option<T>, StateError> {
        let path = self.path(T::NAME);
        let bytes = match read_bounded(&path, MAX_BYTES) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(source) => return Err(StateError::Io { path, source }),
        };
        if let Ok(Versioned { version, content: AnyContent {} }) = serde_json::from_slice(&bytes)
            && version > T::VERSION
        {
            return Err(StateError::TooNew { path, found: version });
        }
        // The parser's message is not shown, as it may quote a secret.
        let Versioned { content, .. } =
            serde_json::from_slice(&bytes).map_err(|_| StateError::Damaged { path })?;
        Ok(Some(content))
    }

    /// Loads a state file that the daemon can do without.
    ///
    /// An unreadable file is logged and treated as missing. A file from a newer release is still
    /// an error, so that it is not overwritten.
    pub fn load_if_readable<T: StateFile>(&self) -> Result<Option<T>, StateError> {
        self.load().or_else(|error| match error {
            StateError::Io { .. } | StateError::Forbidden { .. } | StateError::Damaged { .. } => {
                tracing::warn!("{error}");
                Ok(None)
            }
            StateError::TooNew { .. } => Err(error),
        })
    }

    /// Saves a state file that the daemon can do without, and only logs a failure.
    pub fn save_or_warn<T: StateFile>(&self, content: &T) {
        if let Err(error) = self.save(content) {
            tracing::warn!("{error}");
        }
    }

    /// Saves a state file. After a crash at any point, it holds either the old content or the new.
    pub fn save<T: StateFile>(&self, content: &T) -> Result<(), StateError> {
        self.save_as(content, Mode::Private)
    }

    /// Saves a request from a command to its daemon.
    ///
    /// The file is world-readable, because the daemon may run as another user. The folder's
    /// permissions keep everyone else out.
    pub fn save_for_daemon<T: StateFile>(&self, content: &T) -> Result<(), StateError> {
        self.save_as(content, Mode::Public)
    }

    fn save_as<T: StateFile>(&self, content: &T, mode: Mode) -> Result<(), StateError> {
        self.write(T::NAME, mode, |file| {
            let json = serde_json::to_vec_pretty(&Versioned { version: T::VERSION, content })?;
            file.write_all(&Zeroizing::new(json))
        })
    }

    /// Returns the path of the file `name` within the state folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.join(name)
    }

    /// Atomically saves a large state file, which `write` produces in the caller's own format.
    pub fn save_stream(
        &self,
        name: &str,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<(), StateError> {
        self.write(name, Mode::Private, |file| {
            let mut buffered = BufWriter::new(file);
            write(&mut buffered).and_then(|()| buffered.flush())
        })
    }

    /// Removes a state file, and any temporary copy that a crash has left. Returns whether the
    /// state file existed.
    pub fn remove(&self, name: &str) -> Result<bool, StateError> {
        let path = self.path(name);
        let _ = fs::remove_file(temporary_path(&path));
        match fs::remove_file(&path) {
            Ok(()) => Ok(true),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            Err(source) => Err(StateError::Io { path, source }),
        }
    }

    /// Removes a state file that holds secrets, along with its temporary and damaged copies.
    /// Returns whether the state file existed.
    pub fn erase(&self, name: &str) -> Result<bool, StateError> {
        (1..=MAX_DAMAGED_COPIES)
            .try_for_each(|number| self.remove(&format!("{name}.damaged-{number}")).map(drop))?;
        self.remove(name)
    }

    fn write(
        &self,
        name: &str,
        mode: Mode,
        write: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> Result<(), StateError> {
        let path = self.path(name);
        let write = |file: &mut File| {
            // Root in a container may not be allowed to chown. The save is still worth making.
            #[cfg(unix)]
            let _ = self.ownership.inherit_from(&self.folder, file);
            write(file)
        };
        create_private_folder(&self.folder)
            .and_then(|()| replace_with(&path, mode, write))
            .map_err(|source| StateError::Io { path, source })
    }
}

/// Renames a damaged file to the first free `NAME.damaged-N`, and returns the new path.
fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let mut names = (1..=MAX_DAMAGED_COPIES)
        .map(|number| path.with_added_extension(format!("damaged-{number}")));
    let aside = names.find(|name| !name.exists()).ok_or(ErrorKind::AlreadyExists)?;
    fs::rename(path, &aside).map(|()| aside)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Count {
        count: u32,
    }

    impl StateFile for Count {
        const NAME: &str = "count.json";
        const VERSION: u32 = 2;
    }

    #[test]
    fn state_survives_and_is_private() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir::at(folder.path().join("new"));
        assert_eq!(state.load::<Count>().unwrap(), None);
        state.save(&Count { count: 7 }).unwrap();
        assert_eq!(state.load().unwrap(), Some(Count { count: 7 }));
        #[cfg(unix)]
        {
            use std::os::unix::fs::MetadataExt;
            assert_eq!(state.path(Count::NAME).metadata().unwrap().mode() & 0o777, 0o600);
        }
    }

    #[cfg(unix)]
    #[test]
    fn a_file_that_root_saves_belongs_to_the_owner_of_the_folder() {
        use std::os::unix::fs::{MetadataExt, chown};

        use parking_lot::Mutex;

        use crate::fs::owner::ROOT_UID;

        /// The inode, user and group of each simulated `chown`.
        static CHOWNS: Mutex<Vec<(u64, u32, u32)>> = Mutex::new(Vec::new());

        let folder = tempfile::tempdir().unwrap();
        // Only root can give the folder away. For anyone else, it is not root's to begin with.
        let is_root = chown(&folder, Some(61_234), Some(61_235)).is_ok();
        let owner = folder.path().metadata().unwrap();
        let save = |state: &StateDir| {
            state.save(&Count { count: 7 }).unwrap();
            state.path(Count::NAME).metadata().unwrap()
        };

        let mut state = StateDir::at(folder.path().into());
        if is_root {
            let saved = save(&state);
            assert_eq!((saved.uid(), saved.gid()), (owner.uid(), owner.gid()));
        }

        state.ownership.chown = |file, uid, gid| {
            CHOWNS.lock().push((file.metadata()?.ino(), uid, gid));
            Ok(())
        };
        state.ownership.uid_of = |_| Ok(61_236);
        save(&state);
        assert_eq!(*CHOWNS.lock(), [], "an ordinary user keeps the file");

        state.ownership.uid_of = |_| Ok(ROOT_UID);
        let saved = save(&state);
        assert_eq!(*CHOWNS.lock(), [(saved.ino(), owner.uid(), owner.gid())]);
    }

    #[test]
    fn damaged_and_newer_files_are_kept() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir::at(folder.path().into());
        let path = folder.path().join(Count::NAME);
        for (damaged, kept_as) in [("{\"vers", "damaged-1"), ("{\"version\": 2}", "damaged-2")] {
            fs::write(&path, damaged).unwrap();
            assert_eq!(state.load::<Count>().unwrap(), None);
            assert_eq!(fs::read_to_string(path.with_added_extension(kept_as)).unwrap(), damaged);
        }
        fs::write(&path, "{\"version\": 3}").unwrap();
        assert!(matches!(state.load::<Count>(), Err(StateError::TooNew { found: 3, .. })));
        assert!(path.exists());
    }
}
